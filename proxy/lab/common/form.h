// URL-encoded forms: what HTTP clients post, and the form of lease messages and the lease file.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/text.h"

namespace adbproxy {

// Fields keep their order, and a key may repeat. A reader passes over keys that it does not know,
// which lets a later release add some.
class Form {
 public:
  // Any text is a form. A % that begins no escape stands for itself, as does the + of sdk=34+.
  static Form parse(std::string_view text);
  // It is printable ASCII without spaces.
  std::string text() const;

  // An empty value, a 0 or a false is left out.
  Form& add(std::string_view key, std::string_view value);
  Form& add_number(std::string_view key, int64_t value) {
    return add(key, value == 0 ? "" : std::to_string(value));
  }
  Form& add_flag(std::string_view key, bool value) { return add(key, value ? "1" : ""); }

  // The first value, or an empty one.
  std::string get(std::string_view key) const;
  int64_t number(std::string_view key) const { return parse_number<int64_t>(get(key)).value_or(0); }
  bool flag(std::string_view key) const { return get(key) == "1"; }
  std::vector<std::string> all(std::string_view key) const;

  std::vector<std::pair<std::string, std::string>> fields;
};

}  // namespace adbproxy
