// The emulator's console, a line protocol, and which of its commands a lab passes on.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kLongestConsoleLine = 4095;
// The greeting where no login is needed, and also the answer to one.
constexpr std::string_view kConsoleWelcome =
    "Android Console: type 'help' for a list of commands\r\nOK\r\n";

// Cuts bytes into lines exactly as the emulator does. Any difference would let a client hide one
// command in another.
class ConsoleReader {
 public:
  // Takes bytes off the front of `unread`, up to the end of a line.
  std::optional<std::string> take_line(std::string& unread);

 private:
  std::string line_;  // so far
};

enum class ConsoleVerb { pass_on, auth, quit };
// Fails, with the reason, for a line that must not reach the emulator.
Result<ConsoleVerb> check_console_line(std::string_view line);

// Whether the last line of `bytes` is whole, and is `OK` or begins with `KO:`.
bool ends_console_answer(std::string_view bytes);
std::string console_failure(const Error& reason);

}  // namespace adbproxy
