#include "proxy/lease/store.h"

#include "proxy/loop/log.h"
#include "proxy/loop/sync.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

Status write_leases(const std::string& path, std::string_view text) {
  auto written = replace_file(path, text, true);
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
    bool kept = !text->empty() && replace_file(copy, *text, true);
    log::warn("{} is {}, so leases may be lost{}", path_,
              text->empty() ? "empty" : "torn or damaged", kept ? "; it is kept as " + copy : "");
  }
  return file->records;
}

Status LeaseStore::save_now() const {
  return path_.empty() ? Status{} : write_leases(path_, content_().text());
}

void LeaseStore::save() {
  is_stale_ = !path_.empty();
  if (is_stale_ && writing_.done()) writing_ = write();
}

Task<> LeaseStore::write() {
  co_await sleep_for(0ms);  // for the other changes of this turn
  while (std::exchange(is_stale_, false)) {
    std::function work = [path = path_, text = content_().text()] {
      return write_leases(path, text);
    };
    if (auto written = co_await result_in_background(work); !written) {
      log::warn("leases will not survive a restart: {}", written.error().text);
      written_.notify();
      co_await sleep_for(5s);
      is_stale_ = true;
    }
  }
  written_.notify();
}

Task<> LeaseStore::flush(Deadline deadline) {
  if (!writing_.done()) co_await written_.wait(deadline);
}

}  // namespace adbproxy
