// Our own key, by which the other end of a TLS link knows us.
#pragma once

#include "protocol/key.h"

namespace adbproxy {

struct Identity {
  PrivateKey key;
  std::string fingerprint;
  std::string line;  // for a keys file

  // Makes the file and its .pub if it is missing. An empty `path` is adb's own key. This waits for
  // the disk or the pipe, and so is for the start.
  static Result<Identity> load(std::string path);
};

}  // namespace adbproxy
