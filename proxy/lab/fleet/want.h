// What a job asks of a device, and the properties that answer it.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kMaxWants = 16;

// The output of getprop, which is empty for a device that has none. A queue looks into these
// millions of times, so the text is indexed once. The index costs 12 bytes a line.
class Properties {
 public:
  explicit Properties(std::string_view output);

  // Takes a full name in any case, or model, sdk or abi. The view lasts as long as we do.
  std::string_view get(std::string_view key) const;
  // Or shutting down.
  bool is_booting() const { return booting_; }
  // A phone answers for seconds after `adb reboot` has returned.
  bool is_shutting_down() const { return !get("sys.powerctl").empty(); }

 private:
  // A line's name, and right after it its value, in `text_`. Offsets stay right in a copy.
  struct Entry {
    uint32_t start = 0;
    uint32_t name_size = 0;
    uint32_t value_size = 0;
  };
  std::string_view name_of(const Entry& e) const { return {&text_[e.start], e.name_size}; }
  Entry find(std::string_view typed) const;

  std::string text_;
  std::vector<Entry> entries_;  // sorted by name
  Entry model_, sdk_, abi_;     // nearly every want is for one of these
  bool booting_ = false;
};

struct Want {
  std::string key;
  std::string pattern;  // alternatives between commas, each a range or a text with *

  // One want as people type it. The result has one form for each meaning: sdk>=34 and
  // SDK=34+ both become sdk=34..
  static Result<Want> parse(std::string_view text);
  std::string text() const { return key + '=' + pattern; }
  bool is_for_property() const { return key.find('.') != std::string::npos; }
  // A `value` may be a list between commas, of which any item will do. But where the items are
  // traits, as in ro.build.characteristics, it needs all that are named. It never allocates.
  bool accepts(std::string_view value) const;
};

// Adds the one or more wants in `text`. A word with =, < or > after it begins the next, so
// `abi=x86,sdk=35` is two wants, and not a choice of two ABIs.
Status add_wants(std::vector<Want>& wants, std::string_view text);

}  // namespace adbproxy
