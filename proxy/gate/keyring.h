// The keys that may use the device ports.
#pragma once

#include "protocol/key.h"

namespace adbproxy {

class Keyring {
 public:
  explicit Keyring(std::string path) : path_(std::move(path)) {}

  // Reads the file. On failure the keys stay as they were.
  Status load();

  const std::string& path() const { return path_; }
  const std::vector<PublicKey>& keys() const { return keys_; }
  // These give null for a stranger.
  const PublicKey* find(std::string_view fingerprint) const;
  const PublicKey* signer_of(std::string_view token, std::string_view signature) const;

 private:
  std::string path_;
  std::vector<PublicKey> keys_;
};

}  // namespace adbproxy
