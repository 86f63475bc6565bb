// What a job asks of a device, and the properties that answer it.
#pragma once

#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

// The output of getprop. It is empty for a device that has none.
class Properties {
 public:
  explicit Properties(std::string_view output);

  // Takes a property's full name, or model, sdk or abi.
  std::string get(std::string_view key) const;
  bool is_booting() const { return booting_; }

 private:
  std::string_view find(std::string_view name) const;

  std::string text_;
  bool booting_;
};

struct Want {
  std::string key;
  std::string pattern;  // alternatives, each a range or a text with *

  static Result<Want> parse(std::string_view text);
  std::string text() const { return key + '=' + pattern; }
  bool accepts(std::string_view value) const;
};

}  // namespace adbproxy
