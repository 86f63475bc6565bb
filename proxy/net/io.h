// How one read or write went.
#pragma once

#include <sys/types.h>

#include <cerrno>
#include <cstddef>

namespace adbproxy {

struct Io {
  size_t size = 0;
  int error = 0;

  static Io of(ssize_t result) { return result < 0 ? Io{0, errno} : Io{size_t(result), 0}; }
  bool blocked() const { return error == EAGAIN; }
  bool failed() const { return error != 0 && !blocked(); }
  // For a read: no more will come.
  bool ended() const { return size == 0 && !blocked(); }
};

}  // namespace adbproxy
