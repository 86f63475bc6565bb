// A non-blocking TCP or unix socket.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// Owns the descriptor, and the handle by which libuv polls it.
class Socket final : public Stream {
 public:
  // What a reset from the other end stands for. Programs also cause one by closing with input
  // unread, which proxies never do.
  enum class Reset : uint8_t { close, close_once_written_to, cut };

  Socket() = default;
  explicit Socket(Fd fd) : fd_(std::move(fd)) {}
  Socket(Socket&& other) noexcept { swap(other); }
  Socket& operator=(Socket other) noexcept;

  // Returns at once. A failure to connect may show only at the first write.
  // `speak_first` promises a write at once, which then carries the handshake's last packet.
  static Result<Socket> dial(const Address& address, bool speak_first = false);
  static Task<Result<Socket>> connect(Address address, Deadline deadline);

  explicit operator bool() const { return static_cast<bool>(fd_); }
  int fd() const { return fd_.get(); }
  Address local_address() const;
  Address peer_address() const;

  Io receive(std::span<char> buffer) override;
  Io send(std::string_view bytes) override;
  Io send_both(std::string_view bytes, std::string_view more) override;
  Io send_corked(std::string_view bytes) override;
  void send_eof() override;
  bool cut_off(const Error& cause) override;
  void watch(Watcher* watcher, int events) override;
  bool hung_up() const override;
  Socket* socket() override { return this; }
  Socket* plain() override { return this; }

  // As receive() and send(), but to and from a pipe, with no copy.
  Io splice_to(const Fd& pipe, size_t most);
  Io splice_from(const Fd& pipe, size_t size);
  // What a read of one byte would give.
  Io peek();

  void take_reset_for(Reset meaning) { reset_ = meaning; }
  // Makes any close a reset, also the kernel's when we die.
  void reset_at_close(bool resets) const;
  // For a peer that holds its next small write back until we acknowledge the last.
  void acknowledge_now() const;
  bool has_unsent_bytes() const;

 private:
  struct Poll {
    static void report(uv_poll_t* handle, int status, int events);
    void start(int events);

    uv_poll_t handle;
    Socket* socket;
    Watcher* watcher;
    uint8_t wanted;  // by the watcher
    uint8_t polled;  // by libuv
  };

  void swap(Socket& other) noexcept;
  Io note_write(ssize_t result);
  Io take_failure();
  Io note(Io io);

  Fd fd_;
  Reset reset_ = Reset::close;
  uint8_t cut_error_ = 0;  // the kernel tells of it only once, and then shows a clean end
  Handle<Poll> poll_;      // from the first watch on
};

}  // namespace adbproxy
