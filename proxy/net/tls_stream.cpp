#include "proxy/net/tls_stream.h"

#include <sys/socket.h>

#include <array>
#include <utility>

namespace adbproxy {
namespace {

constexpr size_t kMaxTlsTurn = 256 << 10;

}  // namespace

TlsStream::TlsStream(int fd, Tls session) : tls(std::move(session)), fd_(fd) {
  std::array<char, 1> nothing{};
  tls.decrypt({}, nothing);
  send_output();
}

// It reads no more than `buffer` can take, so nothing is left that would wake nobody.
Io TlsStream::receive(std::span<char> buffer) {
  static std::array<char, kMaxTlsTurn> received;
  size_t most = std::min(received.size(), buffer.size() - Tls::kSlack);
  Io raw = tls.ended() ? Io{} : Io::of(recv(fd_, received.data(), most, 0));
  if (raw.size == 0) return interpret(raw);
  size_t size = tls.decrypt({received.data(), raw.size}, buffer);
  send_output();
  // A peer that ignores our answers to its key updates must not make them pile up.
  if (unsent_.size() > 2 * kMaxTlsTurn) return {0, ENOBUFS};
  if (size == 0) return interpret({0, EAGAIN});
  // The end has to wake the reader once more, even if the peer keeps the connection.
  if (tls.ended()) shutdown(fd_, SHUT_RD);
  return {size, 0};
}

Io TlsStream::interpret(Io raw) const {
  if (const auto& ended = tls.ended()) return {0, ended->text.empty() ? 0 : EPROTO};
  return raw.ended() && !raw.failed() ? Io{0, ECONNRESET} : raw;
}

Io TlsStream::send(std::string_view bytes) {
  if (has_backlog() && !bytes.empty()) return {0, EAGAIN};
  bytes = bytes.substr(0, kMaxTlsTurn);
  tls.encrypt(bytes);
  Io io = send_output();
  if (tls.ended() && !tls.ended()->text.empty()) return {0, EPROTO};
  return io.failed() ? io : Io{bytes.size(), 0};
}

void TlsStream::send_eof() {
  tls.close();
  is_closing_ = true;
  send_output();
}

Io TlsStream::send_output() {
  std::string_view output = Tls::take_output();
  if (has_backlog()) output = unsent_.append(output);
  int more = is_closing_ ? MSG_MORE : 0;  // it shares a packet with the FIN
  Io io = output.empty() ? Io{}
                         : Io::of(::send(fd_, output.data(), output.size(), MSG_NOSIGNAL | more));
  std::string(output.substr(io.failed() ? output.size() : io.size)).swap(unsent_);
  if (!has_backlog() && std::exchange(is_closing_, false)) shutdown(fd_, SHUT_WR);
  watch(watcher_, wanted_);
  return io;
}

void TlsStream::watch(Watcher* watcher, int events) {
  watcher_ = watcher;
  wanted_ = watcher == nullptr ? 0 : events;
  poller::watch(fd_, this, wanted_ | (has_backlog() ? kWritable : 0));
}

void TlsStream::ready(int fd, int events) {
  if (has_backlog() && (events & kWritable) != 0) send_output();
  events &= has_backlog() ? wanted_ & ~kWritable : wanted_;
  if (events != 0) watcher_->ready(fd, events);
}

void TlsStream::failed(int fd) {
  if (watcher_ != nullptr) watcher_->failed(fd);
}

}  // namespace adbproxy
