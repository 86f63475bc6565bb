// Keeps --labels in force, and warns of its serials that no device has ever had.
#pragma once

#include "protocol/labels.h"
#include "proxy/loop/watched_file.h"

namespace adbproxy {

class LabelFile {
 public:
  LabelFile(std::string path, std::function<void()> on_change)
      : file(std::move(path), std::bind_front(&LabelFile::take, this), "labels"),
        on_change_(std::move(on_change)) {}

  // For any name of a device that we have, which counts as seen from then on.
  Labels of(const std::string& name) {
    if (seen_.size() < kMaxSeen) seen_.insert(name);
    auto found = labels_.find(name);
    return found == labels_.end() ? Labels() : found->second;
  }

  // Once for each edit. Call it when all devices have been read.
  void warn_of_strangers() {
    if (std::exchange(has_warned_, true)) return;
    std::string strangers;
    for (const auto& [serial, labels] : labels_) {
      if (!seen_.contains(serial)) append_item(strangers, ", ", serial);
    }
    if (!strangers.empty()) log::warn("{}: this lab has never seen {}", file.path(), strangers);
  }

  WatchedFile file;

 private:
  static constexpr size_t kMaxSeen = 20000;

  Status take(std::string_view bytes) {
    auto parsed = parse_labels(bytes);
    if (!parsed) return parsed.error();
    labels_ = std::move(*parsed);
    has_warned_ = false;
    on_change_();
    return {};
  }

  std::function<void()> on_change_;
  LabelsBySerial labels_;
  std::set<std::string> seen_;
  bool has_warned_ = false;
};

}  // namespace adbproxy
