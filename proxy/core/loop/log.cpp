#include "proxy/core/loop/log.h"

#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <climits>
#include <cstdlib>
#include <ctime>
#include <map>
#include <set>
#include <string_view>
#include <utility>

#include "protocol/text.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy::log {
namespace {

constexpr size_t kMaxText = 1500;  // has room for a public key
constexpr size_t kMaxBacklog = 256 << 10;
constexpr Duration kWindow = 10s;
constexpr size_t kLinesPerTopic = 20;

// The warnings on one topic in the current window.
struct Repeats {
  Deadline window_end{};
  std::set<std::string> written;
  size_t suppressed = 0;
  std::string last_suppressed;
};

volatile Level threshold = Level::info;
bool is_command = false;
std::string backlog;
uint64_t lost = 0;
uint64_t lost_and_told = 0;
std::map<const char*, Repeats> repeats;

bool writes_to_journal() {
  const char* stream = std::getenv("JOURNAL_STREAM");
  struct stat file {};
  return stream != nullptr && fstat(STDERR_FILENO, &file) == 0 &&
         fmt::format("{}:{}", file.st_dev, file.st_ino) == stream;
}

// The journal keeps its own time, and takes the level as a syslog priority.
std::string prefix(Level level) {
  static const bool journal = writes_to_journal();
  constexpr std::array priorities = {"<3>", "<4>", "<6>", "<6>", "<7>"};
  if (journal) return priorities[static_cast<size_t>(level)];
  if (level == Level::error || (is_command && level != Level::trace)) return "adbproxy: ";
  std::array<char, 32> stamp{};
  time_t now = time(nullptr);
  tm local{};
  strftime(stamp.data(), stamp.size(), "%F %T ", localtime_r(&now, &local));
  return std::string(stamp.data()) + (level == Level::warn ? "warning: " : "");
}

// Making the descriptor non-blocking would affect every process that shares it. A pipe or socket
// that polls as writable takes PIPE_BUF bytes without blocking.
void write_backlog() {
  pollfd out{STDERR_FILENO, POLLOUT, 0};
  while (!backlog.empty() && poll(&out, 1, 0) == 1) {
    ssize_t size = ::write(out.fd, backlog.data(), std::min<size_t>(backlog.size(), PIPE_BUF));
    if (size <= 0) return;
    backlog.erase(0, size);
  }
}

void emit(Level level, std::string_view text) {
  if (backlog.size() < kMaxBacklog) {
    backlog += prefix(level) + printable(text) + '\n';
  } else {
    lost++;
  }
  write_backlog();
}

void close_window(Repeats& seen) {
  if (is_command || !passed(seen.window_end)) return;
  if (seen.suppressed > 0) {
    emit(Level::warn, fmt::format("{} more like: {}", seen.suppressed, seen.last_suppressed));
  }
  seen = {};
}

bool suppress(const char* topic, const std::string& text) {
  Repeats& seen = repeats[topic];
  close_window(seen);
  if (seen.written.empty()) seen.window_end = after(kWindow);
  if (seen.written.size() < kLinesPerTopic && seen.written.insert(text).second) return false;
  seen.suppressed++;
  seen.last_suppressed = text;
  return true;
}

}  // namespace

void set_level(Level level) { threshold = level; }
void mute_warnings() { threshold = threshold == Level::detail ? Level::detail : Level::error; }
void speak_as_command() { is_command = true; }
bool enabled(Level level) { return level <= threshold || level == Level::trace; }
uint64_t lost_lines() { return lost; }

void write(Level level, const char* topic, std::string text) {
  if (!enabled(level)) return;
  if (text.size() > kMaxText) text.replace(kMaxText / 2, text.size() - kMaxText, "[...]");
  if (level != Level::warn || !suppress(topic, text)) emit(level, text);
}

void flush() {
  write_backlog();
  for (auto& [topic, seen] : repeats) close_window(seen);
  if (lost > lost_and_told && backlog.empty()) {
    uint64_t count = lost - std::exchange(lost_and_told, lost);
    emit(Level::warn, fmt::format("{} log lines were lost to a stalled reader", count));
  }
}

}  // namespace adbproxy::log
