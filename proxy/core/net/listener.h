// A listening socket.
#pragma once

#include <functional>
#include <memory>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// It rests for a moment when it runs out of descriptors, and then goes on.
class Listener final : Watcher {
 public:
  // Must not destroy the listener.
  using OnAccept = std::function<void(Socket, const Ip& peer)>;

  // [::] takes IPv4 too unless `v6_only`. A socket file is removed with its listener.
  static Result<std::unique_ptr<Listener>> open(const Address& address, OnAccept on_accept,
                                                bool v6_only = false);
  Listener(Socket socket, OnAccept callback);
  ~Listener();

  const Address& address() const { return address_; }

  OnAccept on_accept;

 private:
  void ready(Stream& stream, int events) override;

  Socket socket_;
  Address address_ = socket_.local_address();
  Timer resume_{[this] { socket_.watch(this, kReadable); }};
};

// 0 if we could listen on `address` now, or else the errno.
int try_bind(const Address& address);

}  // namespace adbproxy
