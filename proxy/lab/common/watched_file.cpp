#include "proxy/lab/common/watched_file.h"

#include <sys/stat.h>

#include <algorithm>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

// An editor may truncate a file before it writes it. This is just under one round of refresh().
constexpr Duration kEditTime = 900ms;

// It changes with the file's content, and begins with its size. A pipe can be read only once, and
// so never changes.
std::string stamp_of(const std::string& path) {
  struct stat file {};
  if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return {};
  return fmt::format("{} {} {}.{}", file.st_size, file.st_ino, file.st_ctim.tv_sec,
                     file.st_ctim.tv_nsec);
}

}  // namespace

Status WatchedFile::load() {
  stamp_ = stamp_of(path_);  // first, so that a write during the read counts as a change
  auto bytes = read_file(path_);
  if (!bytes) {
    stamp_.reset();
    return bytes.error().within("cannot read " + path_);
  }
  if (auto taken = take_(*bytes); !taken) return error("{}:{}", path_, taken.error().text);
  return {};
}

void WatchedFile::reload() {
  Status loaded = load();
  std::string warning = loaded ? "" : loaded.error().text;
  if (!loaded && warning != warning_) log::warn("keeping the old {}: {}", what_, warning);
  warning_ = warning;
}

void WatchedFile::refresh() {
  std::string stamp = stamp_of(path_);
  bool is_empty = stamp.starts_with("0 ");
  believe_empty_ = is_empty ? std::min(believe_empty_, after(kEditTime)) : Deadline::never;
  if (stamp != stamp_ && (!is_empty || passed(believe_empty_))) reload();
}

}  // namespace adbproxy
