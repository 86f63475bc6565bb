// Carries a device connection's packets: over plain TCP, TLS or a WebSocket.
#pragma once

#include "protocol/packet.h"
#include "protocol/websocket.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

// Bytes that a socket has not taken yet. It holds no memory while it is empty.
class ByteQueue {
 public:
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

  // Sends `bytes` and `more` after what is queued, and queues what the socket does not take.
  Status send(const Socket& socket, std::string_view bytes, std::string_view more = {}) {
    Io io = empty() ? socket.send(bytes, more) : Io{};
    if (io.failed()) return system_error(io.error);
    size_t of_first = std::min(io.size, bytes.size());
    append(bytes.substr(of_first));
    append(more.substr(io.size - of_first));
    return {};
  }

  Status send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more) {
    Io io = empty() && !bytes.empty() ? socket.send_corked(bytes) : Io{};
    append(bytes.substr(io.size));
    if (empty() && socket.tls() == nullptr) io = more.drain(socket);
    if (io.failed()) return system_error(io.error);
    return send(socket, more.take_rest());
  }

  Status flush(const Socket& socket) {
    for (; !empty(); pieces_.pop_front()) {
      Io io = socket.send(pieces_.front());
      size_ -= io.size;
      if (io.failed()) return system_error(io.error);
      if (!pieces_.front().erase(0, io.size).empty()) break;
    }
    return {};
  }

  std::string take_all() {
    std::string all;
    for (const std::string& piece : std::exchange(*this, {}).pieces_) all += piece;
    return all;
  }

 private:
  // In pieces, since one long string would need twice its size each time that it grows.
  void append(std::string_view bytes) {
    if (bytes.empty()) return;
    if (empty() || pieces_.back().size() >= 64 << 10) pieces_.emplace_back();
    pieces_.back() += bytes;
    size_ += bytes.size();
  }

  std::list<std::string> pieces_;
  size_t size_ = 0;
};

// The client's socket, and the framing that it has asked for. Sending never fails: see ended().
class Transport {
 public:
  // `early` are bytes that came before the switch was made. This gives the plain bytes in them.
  std::string start_websocket(std::string early) {
    websocket_.emplace();
    return std::string(decode(early));
  }

  // The plain bytes that have come, valid until the next call on any Transport.
  // adb just drops a TLS connection, so there that too is an orderly end.
  std::string_view receive() {
    static std::array<char, 64 << 10> buffer;
    Io io = socket.receive(buffer);
    if (io.ended()) ended_ = io.failed() ? system_error(io.error) : connection_closed();
    if (io.ended() && socket.tls() != nullptr)
      ended_ = socket.tls()->ended().value_or(connection_closed());
    return decode({buffer.data(), io.size});
  }

  // `unseen` holds the payload that the packet does not. That cannot be if needs_payloads().
  void send(const Packet& packet, Pipes::Pipe* unseen = nullptr) {
    // Until our CNXN the client cannot know that we have agreed to leave checksums out.
    bool with_checksum = terms.version == kVersionWithChecksums ||
                         packet.command == Command::auth || packet.command == Command::cnxn;
    std::string header = packet_header(packet, with_checksum);
    if (websocket_) header.insert(0, websocket_header(header.size() + packet.size()));
    if (unseen == nullptr) return write(header, packet.payload);
    if (!ended_) note(unsent_.send(socket, header, *unseen));
  }

  void flush() { note(unsent_.flush(socket)); }
  size_t backlog() const { return unsent_.size(); }

  // Set once the connection is over. Its kind is `closed` if the client just left.
  const std::optional<Error>& ended() const { return ended_; }
  // Sends what is left, and closes.
  Task<> finish() {
    constexpr uint16_t kGoingAway = 1001;
    if (websocket_) write(websocket_close(kGoingAway));
    BufferedStream peer(std::move(socket));
    co_await peer.finish(unsent_.take_all(), 5s);
  }

  // Whether what we receive can be spliced, and whether what we send cannot.
  bool is_plain() const { return socket.tls() == nullptr && !websocket_; }
  bool needs_payloads() const {
    return socket.tls() != nullptr || terms.version == kVersionWithChecksums;
  }

  Socket socket;
  Terms terms;

 private:
  std::string_view decode(std::span<char> received) {
    if (!websocket_) return {received.data(), received.size()};
    std::string replies;
    std::string_view plain = websocket_->feed(received, replies);
    write(replies);
    if (!ended_) ended_ = websocket_->ended();
    return plain;
  }

  void write(std::string_view bytes, std::string_view more = {}) {
    if (!ended_ && !bytes.empty()) note(unsent_.send(socket, bytes, more));
  }

  void note(const Status& sent) {
    if (!sent) ended_ = sent.error();
  }

  ByteQueue unsent_;
  std::optional<WebSocketReader> websocket_;
  std::optional<Error> ended_;
};

}  // namespace adbproxy
