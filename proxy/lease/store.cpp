#include "proxy/lease/store.h"

#include "proxy/loop/log.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

Status write_leases(const std::string& path, std::string_view text) {
  auto written = replace_file(path, text, kPrivateFile);
  return written ? written : error("cannot write {}: {}", path, written.error().text);
}

}  // namespace

Result<std::vector<Form>> LeaseStore::load() {
  if (path_.empty() || is_missing(path_)) return std::vector<Form>();
  auto text = read_file(path_);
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

Status LeaseStore::save_now() const {
  return path_.empty() ? Status{} : write_leases(path_, LeaseFile::text(lines_));
}

void LeaseStore::put(const std::string& name, const Form& record) {
  if (path_.empty()) return;
  if (record.fields.empty()) {
    if (lines_.erase(name) == 0) return;
  } else {
    lines_[name] = record.text();
  }
  changes_++;
  if (writing_.done()) writing_ = write();
}

Task<> LeaseStore::write() {
  co_await sleep_for(0ms);  // for the other changes of this turn
  while (written_ < changes_) {
    uint64_t changes = changes_;
    std::function work = [path = path_, text = LeaseFile::text(lines_)] {
      return write_leases(path, text);
    };
    auto written = co_await result_in_background(work);
    if (written) written_ = changes;
    progress_.notify();
    if (written) continue;
    log::warn("leases will not survive a restart: {}", written.error().text);
    co_await sleep_for(5s);
  }
}

Task<> LeaseStore::flush() {
  uint64_t wanted = changes_;
  for (Deadline deadline = after(20ms); written_ < wanted && !passed(deadline);)
    co_await progress_.wait(deadline);
}

}  // namespace adbproxy
