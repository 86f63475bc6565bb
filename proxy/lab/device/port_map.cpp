#include "proxy/lab/device/port_map.h"

#include <algorithm>

#include "protocol/device_list.h"
#include "protocol/text.h"
#include "proxy/lab/common/text_file.h"

namespace adbproxy {
namespace {

// A serial is any bytes, and must not turn into a comment or a second line.
std::string escape_serial(std::string_view serial) {
  std::string text;
  for (size_t i = 0; i < serial.size(); i++) {
    auto byte = static_cast<unsigned char>(serial[i]);
    bool inner_space = byte == ' ' && i > 0 && i + 1 < serial.size();
    bool plain = inner_space || (byte > ' ' && byte < 0x7f && byte != '#' && byte != '\\');
    text += plain ? std::string(1, serial[i]) : fmt::format("\\x{:02x}", byte);
  }
  return text;
}

constexpr uint16_t kLowestUsualPort = 1024;

// `A 6150 Pixel 7` would give port 7 to the serial `A 6150 Pixel`, which nobody means.
bool has_inner_port(std::string_view text) {
  auto is_port = [](auto word) { return parse_number<uint16_t>(word) >= kLowestUsualPort; };
  auto words = split_at_any(text, " \t");
  return std::any_of(words.begin() + 1, words.end(), is_port);
}

}  // namespace

bool is_typed_form(std::string_view entry, std::string_view serial) {
  entry = entry.substr(0, entry.find_last_not_of(" \t,;:=|->\"'") + 1);
  entry.remove_prefix(std::min(entry.find_first_not_of("\"'"), entry.size()));
  if (!consume(entry, serial) && !consume(entry, trim(serial))) return false;
  return entry.empty() || (entry != trim(entry) && !state_at(trim(entry)).empty());
}

Result<PortsBySerial> parse_port_map(std::string_view bytes) {
  auto text = decode_text(bytes);
  if (!text) return text.error();
  PortsBySerial ports;
  std::map<uint16_t, size_t> line_of_port;
  for (const Line& line : content_lines(*text)) {
    size_t comment = std::min(line.text.find(" #"), line.text.find("\t#"));
    std::string_view entry = trim(line.text.substr(0, comment));
    if (entry == "List of devices attached") continue;  // pasted from `adb devices`
    size_t gap = entry.find_last_of(" \t");
    if (gap == npos) return error("{}: expected SERIAL PORT, with a space between", line.number);
    uint16_t port = parse_number<uint16_t>(entry.substr(gap + 1)).value_or(0);
    if (port < kLowestUsualPort && has_inner_port(entry.substr(0, gap))) {
      return error("{}: the port must come last; put a # before a comment", line.number);
    }
    if (port == 0) return error("{}: '{}' is not a port", line.number, entry.substr(gap + 1));

    auto [known, is_new] = ports.emplace(from_hex_escapes(trim(entry.substr(0, gap)), "\\x"), port);
    if (known->second != port)
      return error("{}: {} already has port {}", line.number, known->first, known->second);
    size_t first = line_of_port.emplace(port, line.number).first->second;
    if (is_new && first != line.number)
      return error("{}: port {} is already given on line {}", line.number, port, first);
  }
  return ports;
}

Result<std::string> append_to_port_map(std::string_view bytes, std::string_view serial,
                                       uint16_t port) {
  auto text = decode_text(bytes);
  if (!text) return text;
  std::string_view newline = contains(*text, "\r\n") ? "\r\n" : "\n";
  if (!text->empty() && !text->ends_with('\n')) *text += newline;
  return fmt::format("{}{} {}{}", *text, escape_serial(serial), port, newline);
}

}  // namespace adbproxy
