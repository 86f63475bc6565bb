#include "proxy/device/transport.h"

#include <array>

#include "proxy/net/buffered_socket.h"

namespace adbproxy {
namespace {

// Small pieces share a chunk, so that the overhead stays small whatever a peer sends.
constexpr size_t kSharedChunk = 16 << 10;

}  // namespace

Status ByteQueue::send(const Socket& socket, std::string_view bytes, std::string_view more) {
  Io io = empty() ? socket.send(bytes, more) : Io{};
  if (io.failed()) return system_error(io.error);
  size_t of_first = std::min(io.size, bytes.size());
  push(bytes.substr(of_first));
  push(more.substr(io.size - of_first));
  return {};
}

Status ByteQueue::send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more) {
  Io io = empty() && !bytes.empty() ? socket.send_corked(bytes) : Io{};
  push(bytes.substr(io.size));
  if (empty() && socket.tls() == nullptr) io = more.drain(socket);
  if (io.failed()) return system_error(io.error);
  return send(socket, more.take_rest());
}

void ByteQueue::push(std::string_view bytes) {
  if (bytes.empty()) return;
  if (chunks_.empty() || chunks_.back().size() + bytes.size() > kSharedChunk)
    chunks_.emplace_back();
  chunks_.back() += bytes;
  size_ += bytes.size();
}

Status ByteQueue::flush(const Socket& socket) {
  while (!empty()) {
    Io io = socket.send(std::string_view(chunks_.front()).substr(sent_));
    if (io.failed()) return system_error(io.error);
    sent_ += io.size;
    size_ -= io.size;
    if (sent_ < chunks_.front().size()) break;
    chunks_.pop_front();
    sent_ = 0;
  }
  return {};
}

std::string ByteQueue::take_all() {
  std::string all;
  for (const std::string& chunk : chunks_) all += chunk;
  all.erase(0, sent_);
  *this = {};
  return all;
}

std::string Transport::start_websocket(std::string early) {
  websocket_.emplace();
  return std::string(decode(early));
}

std::string Transport::start_tls(Tls tls, std::string early) {
  tls_.emplace(std::move(tls));
  return std::string(decode(early));
}

std::string_view Transport::receive() {
  static std::array<char, 64 << 10> buffer;
  Io io = socket_.receive(buffer);
  if (io.ended()) ended_ = io.failed() ? system_error(io.error) : Error{};
  return io.size == 0 ? std::string_view() : decode({buffer.data(), io.size});
}

std::string_view Transport::decode(std::span<char> received) {
  std::string_view plain(received.data(), received.size());
  if (websocket_) {
    std::string replies;
    plain = websocket_->feed(received, replies);
    write(replies);
    if (!ended_) ended_ = websocket_->ended();
  } else if (tls_) {
    static std::array<char, 256 << 10> decrypted;
    plain = {decrypted.data(), tls_->decrypt(plain, decrypted)};
    write(Tls::take_output());
    if (!ended_) ended_ = tls_->ended();
  }
  return plain;
}

void Transport::send(const Packet& packet, bool with_checksum, Pipes::Pipe* unseen) {
  std::string header = packet_header(packet, with_checksum);
  if (websocket_) header.insert(0, websocket_header(header.size() + packet.size()));
  if (unseen != nullptr && !ended_) {
    if (auto sent = unsent_.send(socket_, header, *unseen); !sent) ended_ = sent.error();
    return;
  }
  if (!tls_) return write(header, packet.payload);
  if (ended_) return;
  tls_->encrypt(header);
  tls_->encrypt(packet.payload);
  write(Tls::take_output());
}

void Transport::write(std::string_view bytes, std::string_view more) {
  if (ended_ || bytes.empty()) return;
  if (auto sent = unsent_.send(socket_, bytes, more); !sent) ended_ = sent.error();
}

void Transport::flush() {
  if (auto sent = unsent_.flush(socket_); !sent) ended_ = sent.error();
}

Task<> Transport::finish() {
  constexpr uint16_t kGoingAway = 1001;
  if (websocket_) write(websocket_close(kGoingAway));
  BufferedSocket peer(std::move(socket_));
  co_await peer.finish(unsent_.take_all(), 5s);
}

}  // namespace adbproxy
