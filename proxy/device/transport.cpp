#include "proxy/device/transport.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <utility>

#include "proxy/loop/system.h"
#include "proxy/net/buffered_stream.h"

namespace adbproxy {

Status ByteQueue::send(const Socket& socket, std::string_view bytes, std::string_view more) {
  Io io = empty() ? socket.send(bytes, more) : Io{};
  if (io.failed()) return system_error(io.error);
  size_t of_first = std::min(io.size, bytes.size());
  append(bytes.substr(of_first));
  append(more.substr(io.size - of_first));
  return {};
}

Status ByteQueue::send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more) {
  Io io = empty() && !bytes.empty() ? socket.send_corked(bytes) : Io{};
  append(bytes.substr(io.size));
  if (empty() && socket.tls() == nullptr) io = more.drain(socket);
  if (io.failed()) return system_error(io.error);
  return send(socket, more.take_rest());
}

Status ByteQueue::flush(const Socket& socket) {
  for (; !empty(); pieces_.pop_front()) {
    Io io = socket.send(pieces_.front());
    size_ -= io.size;
    if (io.failed()) return system_error(io.error);
    if (!pieces_.front().erase(0, io.size).empty()) break;
  }
  return {};
}

std::string ByteQueue::take_all() {
  std::string all;
  for (const std::string& piece : std::exchange(*this, {}).pieces_) all += piece;
  return all;
}

// In pieces, since one long string would need twice its size each time that it grows.
void ByteQueue::append(std::string_view bytes) {
  if (bytes.empty()) return;
  if (empty() || pieces_.back().size() >= 64 << 10) pieces_.emplace_back();
  pieces_.back() += bytes;
  size_ += bytes.size();
}

std::string Transport::start_websocket(std::string early) {
  websocket_.emplace();
  return std::string(decode(early));
}

std::string_view Transport::receive() {
  static std::array<char, 64 << 10> buffer;
  Io io = socket.receive(buffer);
  if (io.ended()) ended_ = io.failed() ? system_error(io.error) : connection_closed();
  if (io.ended() && socket.tls() != nullptr)
    ended_ = socket.tls()->ended().value_or(connection_closed());
  return decode({buffer.data(), io.size});
}

void Transport::send(const Packet& packet, Pipes::Pipe* unseen) {
  // Until our CNXN the client cannot know that we have agreed to leave checksums out.
  bool with_checksum = terms.version == kVersionWithChecksums || packet.command == Command::auth ||
                       packet.command == Command::cnxn;
  std::string header = packet_header(packet, with_checksum);
  if (websocket_) header.insert(0, websocket_header(header.size() + packet.size()));
  if (unseen == nullptr) return write(header, packet.payload);
  if (!ended_) note(unsent_.send(socket, header, *unseen));
}

Task<> Transport::finish() {
  constexpr uint16_t kGoingAway = 1001;
  if (websocket_) write(websocket_close(kGoingAway));
  BufferedStream peer(std::move(socket));
  co_await peer.finish(unsent_.take_all(), 5s);
}

bool Transport::needs_payloads() const {
  return socket.tls() != nullptr || terms.version == kVersionWithChecksums;
}

std::string_view Transport::decode(std::span<char> received) {
  if (!websocket_) return {received.data(), received.size()};
  std::string replies;
  std::string_view plain = websocket_->feed(received, replies);
  write(replies);
  if (!ended_) ended_ = websocket_->ended();
  return plain;
}

void Transport::write(std::string_view bytes, std::string_view more) {
  if (!ended_ && !bytes.empty()) note(unsent_.send(socket, bytes, more));
}

void Transport::note(const Status& sent) {
  if (!sent) ended_ = sent.error();
}

}  // namespace adbproxy
