#include "proxy/lab/console/commands.h"

#include <algorithm>
#include <array>
#include <utility>

#include "protocol/text.h"

namespace adbproxy {
namespace {

// These act on the simulated device alone. All else is refused, so a command that a later emulator
// adds is too. Of `avd`, the snapshots and paths are the lab host's files, `hostmicon` is its
// microphone, and `stop` and `pause` would freeze the device for the next job. `multidisplay` and
// `phonenumber` can abort the emulator.
constexpr std::string_view kPlainCommands = "help,h,?,help-verbose,ping,rotate,fold,unfold,posture";
constexpr auto kSubCommands = std::to_array<std::pair<std::string_view, std::string_view>>({
    {"avd", "name,id,status,heartbeat,windowtype"},
    {"cdma", "ssource,prl_version"},
    {"event", "send,types,codes,text,mouse"},
    {"finger", "touch,remove"},
    {"geo", "fix,nmea,gnss"},
    {"gsm", "list,call,busy,hold,accept,cancel,data,meter,voice,status,signal,signal-profile"},
    {"network", "status,speed,delay"},
    {"power", "display,ac,status,present,health,capacity"},
    {"sensor", "status,get,set"},
    {"sms", "send,pdu"},
    {"wifi", "add,block,unblock"},
});

// The emulator cuts each piece of an answer off here, even before its line break.
constexpr size_t kLongestConsoleWrite = 1023;

// As in the emulator, only a space ends a word, and the rest begins after all spaces.
std::string_view take_console_word(std::string_view& line) {
  auto [word, rest] = cut(line, ' ');
  line = rest.substr(std::min(rest.find_first_not_of(' '), rest.size()));
  return word;
}

}  // namespace

std::optional<std::string> ConsoleReader::take_line(std::string& unread) {
  size_t end = unread.find('\n');
  for (char c : std::string_view(unread).substr(0, end)) {
    if (c == '\r') continue;
    if (line_.size() == kLongestConsoleLine) line_.clear();  // so an overlong line's tail counts
    line_ += c;
  }
  unread.erase(0, end == npos ? npos : end + 1);
  if (end == npos) return std::nullopt;
  std::string line = std::exchange(line_, {});
  return line.substr(0, line.find('\0'));  // to the emulator it is a C string
}

Result<ConsoleVerb> check_console_line(std::string_view line) {
  std::string_view arguments = line;
  std::string_view command = take_console_word(arguments);
  std::string_view sub_command = take_console_word(arguments);
  if (command == "auth") return ConsoleVerb::auth;
  if (command == "quit" || command == "exit") return ConsoleVerb::quit;
  // Any web page can post to a loopback port, and we take any token. The emulator hangs up on HTTP
  // too, but knows it by the request line, whose start a long path would push out of the buffer.
  if (command == "Host:") return ConsoleVerb::quit;

  // Emulators that read with a line editor would take some of these for keys.
  if (std::ranges::any_of(line, [](unsigned char c) { return c < ' ' || c == 0x7f; }))
    return error("a console command cannot have control characters; write them as \\xNN");
  // The emulator uses its complaint about a sensor's name as a printf format, and reads the name of
  // a Wi-Fi network without looking whether there is one.
  if (command == "sensor" && contains(line, "%")) return error("no sensor has a % in its name");
  if (command == "wifi" && arguments.empty()) return error("try 'wifi add|block|unblock SSID'");

  if (line.empty() || list_has(kPlainCommands, command)) return ConsoleVerb::pass_on;
  for (auto [group, allowed] : kSubCommands) {
    // Alone, the group's name only lists its commands.
    if (command == group && (sub_command.empty() || list_has(allowed, sub_command)))
      return ConsoleVerb::pass_on;
  }
  return error(
      "'{}' is not allowed: a lab passes on only commands that act on the simulated device, and "
      "none that could reach its host's files and ports, or take the emulator from the next job",
      line.substr(0, 60));
}

bool ends_console_answer(std::string_view bytes) {
  if (!bytes.ends_with("\r\n")) return false;
  bytes.remove_suffix(2);
  size_t line_break = bytes.rfind('\n');
  std::string_view last_line = line_break == npos ? bytes : bytes.substr(line_break + 1);
  if (last_line.size() > kLongestConsoleWrite) last_line.remove_prefix(kLongestConsoleWrite);
  return last_line == "OK" || last_line.starts_with("KO:");
}

std::string console_failure(const Error& reason) {
  return fmt::format("KO: adbproxy: {}\r\n", printable(reason.text));
}

}  // namespace adbproxy
