#include "proxy/lab/link/cause.h"

#include "protocol/text.h"

namespace adbproxy {

std::string_view fault_name(Error::Kind kind) {
  for (auto [each, name] : kFaults) {
    if (each == kind) return name;
  }
  return kFaults.back().second;
}

std::string cause_text(const Error& cause) {
  return fmt::format("{} {}", fault_name(cause.kind), cause.text).substr(0, kMaxCause);
}

Error parse_cause(std::string_view text) {
  auto [word, rest] = cut(text.substr(0, kMaxCause), ' ');
  for (auto [kind, name] : kFaults) {
    if (name == word) return {std::string(rest), kind};
  }
  return {std::string(rest)};
}

}  // namespace adbproxy
