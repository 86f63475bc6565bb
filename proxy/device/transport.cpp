#include "proxy/device/transport.h"

#include "proxy/net/buffered_socket.h"

namespace adbproxy {

Status ByteQueue::send(const Socket& socket, std::string_view bytes, std::string_view more) {
  Io io = empty() ? socket.send(bytes, more) : Io{};
  if (io.failed()) return system_error(io.error);
  size_t of_first = std::min(io.size, bytes.size());
  // A long queue would need twice its size each time that it grows. Room that is not used is free.
  if (size() > kMaxPayload) bytes_.reserve(6 * size_t{kMaxPayload});
  bytes_.append(bytes.substr(of_first)).append(more.substr(io.size - of_first));
  return {};
}

Status ByteQueue::send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more) {
  Io io = empty() && !bytes.empty() ? socket.send_corked(bytes) : Io{};
  bytes_ += bytes.substr(io.size);
  if (empty() && socket.tls() == nullptr) io = more.drain(socket);
  if (io.failed()) return system_error(io.error);
  return send(socket, more.take_rest());
}

Status ByteQueue::flush(const Socket& socket) {
  Io io = socket.send(std::string_view(bytes_).substr(sent_));
  if (io.failed()) return system_error(io.error);
  sent_ += io.size;
  // What is left moves to the front only now and then, which keeps the cost linear.
  if (sent_ >= size()) bytes_.erase(0, std::exchange(sent_, 0)).shrink_to_fit();
  return {};
}

std::string Transport::start_websocket(std::string early) {
  websocket_.emplace();
  return std::string(decode(early));
}

// adb just drops a TLS connection, so there that too is an orderly end.
std::string_view Transport::receive() {
  static std::array<char, 64 << 10> buffer;
  Io io = socket.receive(buffer);
  if (io.ended()) ended_ = io.failed() ? system_error(io.error) : connection_closed();
  if (io.ended() && socket.tls() != nullptr)
    ended_ = socket.tls()->ended().value_or(connection_closed());
  return decode({buffer.data(), io.size});
}

std::string_view Transport::decode(std::span<char> received) {
  if (!websocket_) return {received.data(), received.size()};
  std::string replies;
  std::string_view plain = websocket_->feed(received, replies);
  write(replies);
  if (!ended_) ended_ = websocket_->ended();
  return plain;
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

void Transport::write(std::string_view bytes, std::string_view more) {
  if (!ended_ && !bytes.empty()) note(unsent_.send(socket, bytes, more));
}

void Transport::note(const Status& sent) {
  if (!sent) ended_ = sent.error();
}

Task<> Transport::finish() {
  constexpr uint16_t kGoingAway = 1001;
  if (websocket_) write(websocket_close(kGoingAway));
  BufferedSocket peer(std::move(socket));
  co_await peer.finish(unsent_.take_all(), 5s);
}

}  // namespace adbproxy
