#include "proxy/core/net/listener.h"

#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>
#include <utility>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/tcp.h"

namespace adbproxy {
namespace {

// Gives 0 or the errno.
int bind_to(Fd& fd, const Address& address, bool v6_only = false) {
  int family = address.raw.any.sa_family;
  fd = Fd(socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!fd) return errno;
  set_option(fd.get(), SOL_SOCKET, SO_REUSEADDR, 1);
  if (family == AF_INET6) set_option(fd.get(), IPPROTO_IPV6, IPV6_V6ONLY, v6_only ? 1 : 0);
  return bind(fd.get(), &address.raw.any, address.size) == 0 ? 0 : errno;
}

// Only a socket that nobody listens on is fair game; adb would remove any file.
void remove_dead_socket_file(const Address& address) {
  struct stat file {};
  if (lstat(address.path().c_str(), &file) != 0 || !S_ISSOCK(file.st_mode)) return;
  Fd fd(socket(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (connect(fd.get(), &address.raw.any, address.size) != 0 && errno == ECONNREFUSED) {
    unlink(address.path().c_str());
  }
}

}  // namespace

int try_bind(const Address& address) {
  Fd fd;
  return bind_to(fd, address);
}

Result<std::unique_ptr<Listener>> Listener::open(const Address& address, OnAccept on_accept,
                                                 bool v6_only) {
  if (!address.path().empty()) remove_dead_socket_file(address);
  Fd fd;
  if (int code = bind_to(fd, address, v6_only); code != 0) return system_error(code);
  tune_tcp(fd.get(), address);
  if (listen(fd.get(), SOMAXCONN) != 0) return system_error(errno);
  return std::make_unique<Listener>(Socket(std::move(fd)), std::move(on_accept));
}

Listener::Listener(Socket socket, OnAccept callback)
    : on_accept(std::move(callback)), socket_(std::move(socket)) {
  socket_.watch(this, kReadable);
}

Listener::~Listener() {
  if (!address_.path().empty()) unlink(address_.path().c_str());
}

// One for each wake-up, as with reads. To look for a second would mostly be a wasted system call.
void Listener::ready(Stream& /*stream*/, int /*events*/) {
  Address peer;
  Fd accepted(accept4(socket_.fd(), &peer.raw.any, &peer.size, SOCK_NONBLOCK | SOCK_CLOEXEC));
  if (accepted) return on_accept(Socket(std::move(accepted)), peer.ip());
  if (errno == EAGAIN || errno == ECONNABORTED) return;
  // The connection stays in the backlog, so polling on would spin.
  Error cause = system_error(errno);
  log::warn("cannot accept on {}: {}", address_.text(), cause.text);
  socket_.watch(nullptr, 0);
  resume_.start(after(100ms));
}

}  // namespace adbproxy
