// Lines on standard error. Each is escaped and cut to size here, and writing never blocks.
#pragma once

#include <fmt/core.h>

#include <cstdint>
#include <string>

namespace adbproxy::log {

enum class Level { error, warn, info, detail, trace };

// The most talkative level that is written. Trace lines are their writer's choice.
void set_level(Level level);
// Leaves only errors until the next set_level, unless all is wanted. A signal handler may call it.
void mute_warnings();
// For a command, whose lines a person reads among other output. From now on each but a trace line
// begins with our name and not the time, and a warning is written only once.
void speak_as_command();
bool enabled(Level level);

// Warnings are rate-limited: by their text, and more loosely by their `topic`, a literal.
void write(Level level, const char* topic, std::string text);

// Writes what a slow reader held up, and the counts of suppressed lines. Call it now and then.
void flush();

// Lines that were lost to a stalled or closed reader.
uint64_t lost_lines();

template <Level level>
struct Writer {
  template <class... Args>
  void operator()(fmt::format_string<Args...> format, Args&&... args) const {
    if (enabled(level))
      write(level, fmt::string_view(format).data(),
            fmt::vformat(format, fmt::make_format_args(args...)));
  }
};

inline constexpr Writer<Level::error> say;
inline constexpr Writer<Level::warn> warn;
inline constexpr Writer<Level::info> info;
inline constexpr Writer<Level::trace> trace;

}  // namespace adbproxy::log
