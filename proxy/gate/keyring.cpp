#include "proxy/gate/keyring.h"

#include <algorithm>

#include "proxy/loop/log.h"
#include "proxy/loop/system.h"

namespace adbproxy {

Status Keyring::load() {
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
