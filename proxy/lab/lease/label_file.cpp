#include "proxy/lab/lease/label_file.h"

#include <utility>

#include "protocol/text.h"
#include "proxy/core/loop/log.h"

namespace adbproxy {

LabelFile::LabelFile(std::string path, std::function<void()> on_change)
    : file(std::move(path), std::bind_front(&LabelFile::take, this), "labels"),
      on_change_(std::move(on_change)) {}

Labels LabelFile::of(const std::string& name) {
  // A line cannot begin with a blank, so a serial that does is known without it too.
  std::string bare(trim(name));
  if (seen_.size() < kMaxSeen) seen_.insert({name, bare});
  if (contains(bare, " ") && spaced_.size() < kMaxSpaced && !spaced_.contains(bare)) {
    spaced_.insert(bare);
    if (auto again = parse_labels(bytes_, spaced_)) labels_ = std::move(*again);
  }
  Labels labels;
  for (const LabelsBySerial* lines : {&labels_.by_serial, &labels_.suspects}) {
    if (lines->contains(bare)) labels.add(lines->at(bare));
    if (bare != name && lines->contains(name)) labels.add(lines->at(name));
  }
  return labels;
}

void LabelFile::warn_of_strangers() {
  if (has_warned_) return;
  has_warned_ = true;
  std::string strangers;
  for (const auto& [serial, labels] : labels_.by_serial) {
    if (!seen_.contains(serial) && serial != kEveryDevice) append_item(strangers, ", ", serial);
  }
  if (!strangers.empty()) log::warn("{}: this lab has never seen {}", file.path(), strangers);
}

Status LabelFile::take(std::string_view bytes) {
  auto parsed = parse_labels(bytes, spaced_);
  if (!parsed) return parsed.error();
  for (const Error& why : parsed->bad_lines) file.note_bad_line(why);
  labels_ = std::move(*parsed);
  bytes_ = bytes;
  has_warned_ = false;
  on_change_();
  return {};
}

}  // namespace adbproxy
