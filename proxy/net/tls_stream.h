// TLS between a Socket and its descriptor. Socket says what each of these does.
#pragma once

#include <sys/types.h>

#include <cerrno>
#include <cstddef>

#include "proxy/loop/poller.h"
#include "proxy/net/tls.h"

namespace adbproxy {

// How one read or write went.
struct Io {
  size_t size = 0;
  int error = 0;

  static Io of(ssize_t result) { return result < 0 ? Io{0, errno} : Io{size_t(result), 0}; }
  bool blocked() const { return error == EAGAIN; }
  bool failed() const { return error != 0 && !blocked(); }
  // For a read: no more will come.
  bool ended() const { return size == 0 && !blocked(); }
};

class TlsStream final : Watcher {
 public:
  TlsStream(int fd, Tls session);

  Io receive(std::span<char> buffer);
  Io send(std::string_view bytes);
  void send_eof();
  // What the outcome of a read of the descriptor means for the stream.
  Io interpret(Io raw) const;
  void watch(Watcher* watcher, int events);
  bool has_backlog() const { return !unsent_.empty(); }

  Tls tls;

 private:
  void ready(int fd, int events) override;
  void failed(int fd) override;
  Io send_output();

  int fd_;
  int wanted_ = 0;
  Watcher* watcher_ = nullptr;
  std::string unsent_;
  bool is_closing_ = false;  // the kernel is to hear so after `unsent_`
};

}  // namespace adbproxy
