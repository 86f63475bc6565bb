// Keeps --labels in force, and warns of its serials that no device has ever had.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "proxy/lab/common/watched_file.h"
#include "proxy/lab/lease/labels.h"

namespace adbproxy {

class LabelFile {
 public:
  LabelFile(std::string path, std::function<void()> on_change);

  // For any name of a device that we have, which counts as seen from then on.
  Labels of(const std::string& name);
  Labels of_every_device() { return of(std::string(kEveryDevice)); }

  // Once for each edit. Call it when all devices have been read.
  void warn_of_strangers();

  WatchedFile file;

 private:
  static constexpr size_t kMaxSeen = 20000;
  static constexpr size_t kMaxSpaced = 1000;

  Status take(std::string_view bytes);

  std::function<void()> on_change_;
  ParsedLabels labels_;
  std::string bytes_;  // they are read again when a device comes whose serial has a blank inside
  std::set<std::string> spaced_;
  std::set<std::string> seen_;
  bool has_warned_ = false;
};

}  // namespace adbproxy
