#include "proxy/gate/keyring.h"

#include <sys/stat.h>

#include <algorithm>

#include "proxy/loop/log.h"
#include "proxy/loop/system.h"

namespace adbproxy {
namespace {

// It changes with the file's content. A pipe can be read only once, and never changes.
std::string stamp_of(const std::string& path) {
  struct stat file {};
  if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return {};
  return fmt::format("{} {} {}.{}", file.st_ino, file.st_size, file.st_ctim.tv_sec,
                     file.st_ctim.tv_nsec);
}

}  // namespace

void Keyring::refresh() {
  if (stamp_of(path_) == read_stamp_) return;
  if (auto loaded = load(); !loaded) log::warn("keeping the old keys: {}", loaded.error().text);
}

bool Keyring::has_settled() {
  refresh();
  bool rested = std::exchange(seen_stamp_, read_stamp_) == read_stamp_;
  return rested && std::exchange(settled_stamp_, read_stamp_) != read_stamp_;
}

Status Keyring::load() {
  read_stamp_ = stamp_of(path_);
  auto bytes = read_file(path_);
  if (!bytes) return error("cannot read {}: {}", path_, bytes.error().text);
  auto keys = parse_keys_file(*bytes);
  if (!keys) return error("{}:{}", path_, keys.error().text);
  keys_ = std::move(*keys);
  log::info("read {} key{} from {}", keys_.size(), keys_.size() == 1 ? "" : "s", path_);
  return {};
}

const PublicKey* Keyring::find(std::string_view fingerprint) const {
  auto found = std::ranges::find(keys_, fingerprint, &PublicKey::fingerprint);
  return found == keys_.end() ? nullptr : &*found;
}

const PublicKey* Keyring::signer_of(std::string_view token, std::string_view signature) const {
  auto found = std::ranges::find_if(
      keys_, [&](const PublicKey& key) { return key.signed_token(token, signature); });
  return found == keys_.end() ? nullptr : &*found;
}

}  // namespace adbproxy
