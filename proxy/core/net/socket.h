// A non-blocking TCP or unix socket.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/stream.h"

namespace adbproxy {

// Owns the descriptor, and the handles by which libuv watches it.
class Socket final : public Stream {
 public:
  // What a reset from the other end stands for. Programs also cause one by closing with input
  // unread, which proxies never do.
  enum class Reset : uint8_t { close, close_once_written_to, cut };

  Socket();
  explicit Socket(Fd fd);
  Socket(Socket&& other) noexcept;
  Socket& operator=(Socket other) noexcept;
  ~Socket() override;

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

  // watch(nullptr, 0) still lets the next event wake the loop, and this does not.
  void stop_wake_ups();

  void take_reset_for(Reset meaning) { reset_ = meaning; }
  // Makes any close a reset, also the kernel's when we die.
  void reset_at_close(bool resets) const;
  // For a peer that holds its next small write back until we acknowledge the last.
  void acknowledge_now() const;
  bool has_unsent_bytes() const;

 private:
  // These are in socket_events.cpp.
  struct Poll;
  void swap(Socket& other) noexcept;
  void start_reader();
  void start_poll(int events);
  void pause_after_end();
  void report(int events);
  void report_failure();

  Io note_read(ssize_t result);
  Io note_write(ssize_t result);
  Io take_failure();
  Io note(Io io);

  Fd fd_;
  Reset reset_ = Reset::close;
  uint8_t cut_error_ = 0;   // the kernel tells of it only once, and then shows a clean end
  bool has_ended_ = false;  // a read has found the end
  struct {
    uint8_t wanted : 4;  // by the watcher
    uint8_t polled : 4;  // by libuv
  } events_{};
  Watcher* watcher_ = nullptr;
  Handle<uv_tcp_t> reader_;     // tells that it is readable, for as long as nothing else is wanted
  std::unique_ptr<Poll> poll_;  // tells of everything from then on
};

}  // namespace adbproxy
