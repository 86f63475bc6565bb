// Keeps --labels in force, and warns of its serials that no device has ever had.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <string_view>

#include "protocol/labels.h"
#include "protocol/result.h"
#include "proxy/loop/watched_file.h"

namespace adbproxy {

class LabelFile {
 public:
  LabelFile(std::string path, std::function<void()> on_change);

  // For any name of a device that we have, which counts as seen from then on.
  Labels of(const std::string& name);

  // Once for each edit. Call it when all devices have been read.
  void warn_of_strangers();

  WatchedFile file;

 private:
  static constexpr size_t kMaxSeen = 20000;

  Status take(std::string_view bytes);

  std::function<void()> on_change_;
  LabelsBySerial labels_;
  std::set<std::string> seen_;
  bool has_warned_ = false;
};

}  // namespace adbproxy
