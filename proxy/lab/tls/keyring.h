// The keys that may use the device ports and the TLS port, and our own.
#pragma once

#include <functional>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/loop/loop.h"
#include "proxy/lab/common/watched_file.h"
#include "proxy/lab/tls/key.h"

namespace adbproxy {

// The keys on the good lines of the keys file.
class Keyring {
 public:
  explicit Keyring(std::string path)
      : file(std::move(path), std::bind_front(&Keyring::take, this), "keys",
             WatchedFile::IfMissing::empty) {}

  // Call it every second. True once for each change, when the file has then rested: one that is
  // only half written must not throw anyone out.
  bool has_new_keys();

  const std::vector<PublicKey>& keys() const { return keys_; }
  // These give null for a stranger.
  const PublicKey* find(std::string_view fingerprint) const;
  const PublicKey* signer_of(std::string_view token, std::string_view signature) const;
  // Hits each client that got in with a key which is no longer listed.
  Eviction strangers() const;
  // For a key that gets in by other means.
  void exempt(std::string key) { exempt_.insert(std::move(key)); }

  WatchedFile file;

 private:
  Status take(std::string_view bytes);

  std::vector<PublicKey> keys_;
  std::set<std::string> exempt_;
  Deadline rested_ = Deadline::never;
};

// Our own key, for the TLS port and for links to such ports.
struct Identity {
  PrivateKey key;
  std::string fingerprint;
  std::string line;  // for a keys file

  // Makes the file and its .pub if it is missing. An empty `path` is adb's own key. This waits for
  // the disk or the pipe, and so is for the start.
  static Result<Identity> load(std::string path);
};

}  // namespace adbproxy
