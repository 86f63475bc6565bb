#include "proxy/lab/tls/keyring.h"

#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstdlib>
#include <filesystem>

#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/common/files.h"
#include "proxy/lab/common/names.h"

namespace adbproxy {
namespace {

// Jobs that start together must all end up with the same key, so only the first link() counts.
Status make_identity(const std::string& path) {
  auto pem = generate_private_key();
  if (!pem) return pem.error();
  mkdir(std::filesystem::path(path).parent_path().c_str(), 0700);
  std::string draft = path + '.' + random_token();
  if (auto written = replace_file(draft, *pem, kPrivateFile); !written) return written;
  int code = link(draft.c_str(), path.c_str()) == 0 ? 0 : errno;
  unlink(draft.c_str());
  if (code != 0) return code == EEXIST ? Status{} : system_error(code);
  return replace_file(
      path + ".pub", public_key_text(parse_private_key(*pem)->get()) + ' ' + user_at_host() + '\n');
}

}  // namespace

bool Keyring::has_new_keys() {
  file.refresh();
  if (!passed(rested_)) return false;
  rested_ = Deadline::never;
  return true;
}

Status Keyring::take(std::string_view bytes) {
  KeysFile parsed = parse_keys_file(bytes);
  for (const Error& why : parsed.bad_lines) file.note_bad_line(why);
  keys_ = std::move(parsed.keys);
  rested_ = after(900ms);
  log::info("read {} key{} from {}", keys_.size(), keys_.size() == 1 ? "" : "s", file.path());
  return {};
}

Eviction Keyring::strangers() const {
  auto is_stranger = [this](const Client& client, std::string_view /*serial*/) {
    const std::string& key = client.key.empty() ? client.port_key : client.key;
    return !key.empty() && find(key) == nullptr && !exempt_.contains(key);
  };
  return {is_stranger, "its key was removed"};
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

Result<Identity> Identity::load(std::string path) {
  bool is_named = !path.empty();
  if (!is_named) path = home_folder() + "/.android/adbkey";
  bool is_new = is_missing(path);
  if (auto made = is_new ? make_identity(path) : Status{}; !made) {
    return error("cannot make the key {}: {}; give another place with --identity", path,
                 made.error().text);
  }
  // A name may be mistyped, and the other end's refusal would not show that.
  if (is_new && is_named)
    log::warn("--identity {} did not exist, so it is now a new key, which nobody knows yet", path);
  if (is_new && !is_named) log::info("made a new key in {}", path);
  auto bytes = read_file(path, kMayBePipe);
  if (!bytes)
    return error("cannot read the key {}: {}; check its owner, or give another with --identity",
                 path, bytes.error().text);
  auto key = parse_private_key(*bytes);
  if (!key) return error("cannot use the key {}: {}", path, key.error().text);
  Identity identity{*key, fingerprint_of(key->get()),
                    public_key_text(key->get()) + ' ' + user_at_host()};
  auto line = read_file(path + ".pub");
  if (auto known = line ? parse_public_key(*line) : line.error();
      known && known->fingerprint == identity.fingerprint) {
    identity.line = trim(*line);
  }
  return identity;
}

}  // namespace adbproxy
