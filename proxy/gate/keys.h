// The keys that may use the device ports and the TLS port, and our own.
#pragma once

#include "protocol/key.h"

namespace adbproxy {

class Keyring {
 public:
  explicit Keyring(std::string path) : path_(std::move(path)) {}

  // Reads the file. On failure the keys stay as they were.
  Status load();
  // Reads it again if it has changed. A failure is logged.
  void refresh();
  // Call it every second. True once for each change, when the file has then rested: an editor may
  // leave it empty for a moment, and that must not throw everyone out.
  bool has_settled();

  const std::string& path() const { return path_; }
  const std::vector<PublicKey>& keys() const { return keys_; }
  // These give null for a stranger.
  const PublicKey* find(std::string_view fingerprint) const;
  const PublicKey* signer_of(std::string_view token, std::string_view signature) const;

 private:
  std::string path_;
  std::vector<PublicKey> keys_;
  std::string read_stamp_;
  std::string seen_stamp_;
  std::string settled_stamp_;
};

struct Identity {
  PrivateKey key;
  std::string fingerprint;
  std::string line;  // for a keys file

  // Makes the file and its .pub if it is missing. An empty `path` is adb's own key. This waits for
  // the disk or the pipe, and so is for the start.
  static Result<Identity> load(std::string path);
};

}  // namespace adbproxy
