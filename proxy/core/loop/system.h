// The few things we need from the system besides sockets.
#pragma once

#include <cerrno>
#include <chrono>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"

namespace adbproxy {

// Owns a file descriptor.
class Fd {
 public:
  Fd() = default;
  explicit Fd(int fd) : fd_(fd) {}
  Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
  Fd& operator=(Fd other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~Fd();

  explicit operator bool() const { return fd_ >= 0; }
  int get() const { return fd_; }
  // For a new owner to close.
  int release() { return std::exchange(fd_, -1); }

 private:
  int fd_ = -1;
};

// How one read or write went. EPIPE means that the other end has left in good order and takes no
// more. Any other failure is a cut.
struct Io {
  size_t size = 0;
  int error = 0;

  static Io of(ssize_t result) { return result < 0 ? Io{0, errno} : Io{size_t(result), 0}; }
  bool blocked() const { return error == EAGAIN; }
  bool failed() const { return error != 0 && !blocked(); }
  bool is_cut() const { return failed() && error != EPIPE; }
  // For a read: no more will come.
  bool ended() const { return size == 0 && !blocked(); }
};

// The end to read and the end to write. Both are empty after a failure.
std::pair<Fd, Fd> open_pipe(int flags = 0);

Error system_error(int code);
inline Error connection_closed() { return {"connection closed", Error::Kind::closed}; }

// Empty if it is not set.
std::string_view from_environment(const char* name);

std::string random_bytes(size_t size);

// 128 unguessable bits, in hex.
std::string random_token();
constexpr size_t kTokenSize = 32;
bool is_token(std::string_view text);
// From a half of `time` to one and a half, so that those who failed together do not retry together.
std::chrono::milliseconds around(std::chrono::milliseconds time);

constexpr bool kMayBePipe = true;
// For small local files. It waits for the disk.
Result<std::string> read_file(const std::string& path, bool may_be_pipe = false);

}  // namespace adbproxy
