#include "proxy/lab/common/watched_file.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <tuple>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

// An editor may truncate or remove a file before it writes it. This is just under one round of
// refresh().
constexpr Duration kEditTime = 900ms;
constexpr size_t kMaxProblems = 20;

// It changes with the file's content, and begins with its size. A pipe can be read only once, and
// so never changes.
std::string stamp_of(const std::string& path) {
  struct stat file {};
  if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return {};
  return fmt::format("{} {} {}.{}", file.st_size, file.st_ino, file.st_ctim.tv_sec,
                     file.st_ctim.tv_nsec);
}

}  // namespace

void WatchedFile::note_bad_line(const Error& why) {
  if (problems_.size() < kMaxProblems) problems_.push_back(fmt::format("{}:{}", path_, why.text));
}

Status WatchedFile::read() {
  problems_.clear();
  stamp_ = stamp_of(path_);  // first, so that a write during the read counts as a change
  auto bytes = read_file(path_);
  if (!bytes) {
    stamp_.reset();
    return bytes.error().within("cannot read " + path_);
  }
  if (auto taken = take_(*bytes); !taken) return error("{}:{}", path_, taken.error().text);
  return {};
}

Status WatchedFile::load() {
  Status was_read = read();
  return was_read && !problems_.empty() ? Error{problems_.front()} : was_read;
}

// A failure to open it may only be our own lack of descriptors, which access(2) does not need.
bool WatchedFile::counts_as_empty() const {
  return if_missing_ == IfMissing::empty && access(path_.c_str(), R_OK) != 0;
}

void WatchedFile::reload() {
  std::vector<std::string> before = problems_;
  if (Status was_read = read(); !was_read) {
    bool is_empty = counts_as_empty();
    const char* outcome = is_empty ? "there are no" : "keeping the old";
    problems_ = {fmt::format("{} {}: {}", outcome, what_, was_read.error().text)};
    if (is_empty && problems_ != before) std::ignore = take_({});
  }
  for (const std::string& problem : problems_) {
    if (std::ranges::count(before, problem) == 0) log::warn("{}", problem);
  }
}

void WatchedFile::refresh() {
  std::string stamp = stamp_of(path_);
  bool is_empty = stamp.starts_with("0 ") || counts_as_empty();
  believe_empty_ = is_empty ? std::min(believe_empty_, after(kEditTime)) : Deadline::never;
  if (stamp != stamp_ && (!is_empty || passed(believe_empty_))) reload();
}

}  // namespace adbproxy
