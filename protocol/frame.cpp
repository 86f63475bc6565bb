#include "protocol/frame.h"

#include "protocol/text.h"

namespace adbproxy {

std::string frame(std::string_view text) {
  text = text.substr(0, kMaxFrameText);
  return fmt::format("{:04x}{}", text.size(), text);
}

std::string okay_reply(std::string_view text) { return "OKAY" + frame(text); }

std::string fail_reply(const Error& reason) {
  return "FAIL" + frame(reason.verbatim ? reason.text : std::string(kOurPrefix) + reason.text);
}

Result<std::optional<std::string_view>> take_frame(std::string_view& bytes) {
  std::optional<std::string_view> text;
  if (bytes.empty()) return text;
  std::string_view digits = bytes.substr(0, 4);
  auto size = parse_number<size_t>(digits, 16);
  if (!size) return error("expected a length of four hex digits");
  if (bytes.size() >= 4 + *size) {
    text = bytes.substr(4, *size);
    bytes.remove_prefix(4 + *size);
  }
  return text;
}

}  // namespace adbproxy
