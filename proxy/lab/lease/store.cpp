#include "proxy/lab/lease/store.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <filesystem>
#include <functional>
#include <memory>
#include <string_view>

#include "proxy/core/loop/background.h"
#include "proxy/core/loop/log.h"
#include "proxy/lab/common/files.h"

namespace adbproxy {
namespace {

constexpr Duration kSaveTime = 2s;
constexpr Duration kSaveRetry = 5s;

// Far more than the most leases with the longest wants take.
constexpr off_t kMaxLeaseFile = 1 << 30;

// The file can be longer than read_file() allows.
Result<std::string> read_leases(const std::string& path) {
  Fd file(open(path.c_str(), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
  struct stat facts {};
  if (!file || fstat(file.get(), &facts) != 0) return system_error(errno);
  if (facts.st_size > kMaxLeaseFile) return system_error(EFBIG);
  std::string text(facts.st_size, '\0');
  ssize_t size = read(file.get(), text.data(), text.size());
  if (size < 0) return system_error(errno);
  text.resize(size);
  return text;
}

bool is_disk_full(const Error& failure) {
  return failure.text.ends_with(system_error(ENOSPC).text) ||
         failure.text.ends_with(system_error(EDQUOT).text);
}

Status write_leases(const std::string& path, std::string_view text) {
  auto written = replace_file(path, text, kPrivateFile);
  return written ? written : error("cannot write {}: {}", path, written.error().text);
}

}  // namespace

// A lab that is still stopping must have written its last before we read. Each save replaces the
// file, so the lock is on another. A folder that allows none is reported by the first save.
Status LeaseStore::lock() {
  std::filesystem::path path = path_;
  path.replace_filename('.' + path.filename().string() + ".lock");
  lock_ = Fd(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  for (int attempts = 1000; lock_ && lockf(lock_.get(), F_TLOCK, 0) != 0; usleep(10'000)) {
    if (errno != EACCES && errno != EAGAIN) break;  // a file system without locks
    if (attempts-- == 0) return error("another adbproxy is using {}", path_);
  }
  return {};
}

Result<std::vector<Form>> LeaseStore::load() {
  if (auto locked = path_.empty() ? Status{} : lock(); !locked) return locked.error();
  if (!path_.empty()) remove_drafts(path_);
  if (path_.empty() || is_missing(path_)) return std::vector<Form>();
  auto text = read_leases(path_);
  auto file = text ? LeaseFile::parse(*text) : text.error();
  if (!file) return error("cannot read {}: {}", path_, file.error().text);
  if (!file->whole) {
    std::string copy = path_ + ".damaged";
    bool kept = !text->empty() && replace_file(copy, *text, kPrivateFile);
    log::warn("{} is {}, so leases may be lost{}", path_,
              text->empty() ? "empty" : "torn or damaged", kept ? "; it is kept as " + copy : "");
  }
  return file->records;
}

Status LeaseStore::save_now() {
  Status written = path_.empty() ? Status{} : write_leases(path_, LeaseFile::text(lines_));
  if (written || !is_disk_full(written.error())) return written;
  set_problem(written.error().text);
  if (writing_.done()) writing_ = write();
  return {};
}

void LeaseStore::put(const std::string& name, const Form& record) {
  if (path_.empty()) return;
  if (record.fields.empty()) {
    if (lines_.erase(name) == 0) return;
  } else if (std::string line = record.text(); std::exchange(lines_[name], line) == line) {
    return;
  }
  changes_++;
  progress_.notify();
  if (writing_.done()) writing_ = write();
}

Task<> LeaseStore::write() {
  co_await sleep_for(0ms);  // for the other changes of this turn
  for (Status written = error("not yet"); !is_closed_ && (tried_ < changes_ || !written);) {
    uint64_t changes = changes_;
    auto text = std::make_shared<std::string>(LeaseFile::text(lines_));
    std::function work = [path = path_, text] { return write_leases(path, *text); };
    Deadline late = after(kSaveTime);
    written = co_await result_in_background(work);
    if (!written || !passed(late)) set_problem(written ? "" : written.error().text);
    tried_ = changes;
    progress_.notify();
    if (!written && tried_ == changes_) co_await progress_.wait(after(kSaveRetry));
  }
}

Task<> LeaseStore::flush() {
  if (is_closed_) co_await sleep_until(Deadline::never);
  uint64_t wanted = changes_;
  for (Deadline deadline = after(kSaveTime); tried_ < wanted; co_await progress_.wait(deadline)) {
    if (!passed(deadline)) continue;
    co_return set_problem(fmt::format("writing {} takes over {} s", path_, kSaveTime / 1s));
  }
}

// A write that is still under way keeps the lock until we exit, which ends its thread too.
Task<> LeaseStore::close() {
  co_await flush();
  is_closed_ = true;
  if (writing_.done()) lock_ = {};
}

void LeaseStore::set_problem(std::string problem) {
  if (problem == problem_) return;
  problem_ = std::move(problem);
  if (problem_.empty()) return log::info("leases are saved again");
  log::warn("leases may not survive a crash: {}", problem_);
}

}  // namespace adbproxy
