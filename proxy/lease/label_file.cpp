#include "proxy/lease/label_file.h"

#include <utility>

#include "protocol/text.h"
#include "proxy/loop/log.h"

namespace adbproxy {

LabelFile::LabelFile(std::string path, std::function<void()> on_change)
    : file(std::move(path), std::bind_front(&LabelFile::take, this), "labels"),
      on_change_(std::move(on_change)) {}

Labels LabelFile::of(const std::string& name) {
  if (seen_.size() < kMaxSeen) seen_.insert(name);
  auto found = labels_.find(name);
  return found == labels_.end() ? Labels() : found->second;
}

void LabelFile::warn_of_strangers() {
  if (std::exchange(has_warned_, true)) return;
  std::string strangers;
  for (const auto& [serial, labels] : labels_) {
    if (!seen_.contains(serial)) append_item(strangers, ", ", serial);
  }
  if (!strangers.empty()) log::warn("{}: this lab has never seen {}", file.path(), strangers);
}

Status LabelFile::take(std::string_view bytes) {
  auto parsed = parse_labels(bytes);
  if (!parsed) return parsed.error();
  labels_ = std::move(*parsed);
  has_warned_ = false;
  on_change_();
  return {};
}

}  // namespace adbproxy
