// Carries a device connection's packets: over plain TCP, TLS or a WebSocket.
#pragma once

#include "protocol/packet.h"
#include "protocol/websocket.h"
#include "proxy/net/buffered_socket.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

// Bytes that a socket has not taken yet. It holds no memory while it is empty.
class ByteQueue {
 public:
  size_t size() const { return bytes_.size() - sent_; }
  bool empty() const { return bytes_.empty(); }

  // Sends `bytes` and `more` after what is queued, and queues what the socket does not take.
  Status send(const Socket& socket, std::string_view bytes, std::string_view more = {}) {
    Io io = empty() ? socket.send(bytes, more) : Io{};
    if (io.failed()) return system_error(io.error);
    size_t of_first = std::min(io.size, bytes.size());
    // A long queue would need twice its size each time that it grows. Room that is not used is
    // free.
    if (size() > kMaxPayload) bytes_.reserve(6 * size_t{kMaxPayload});
    bytes_.append(bytes.substr(of_first)).append(more.substr(io.size - of_first));
    return {};
  }

  Status send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more) {
    Io io = empty() && !bytes.empty() ? socket.send_corked(bytes) : Io{};
    bytes_ += bytes.substr(io.size);
    if (empty() && socket.tls() == nullptr) io = more.drain(socket);
    if (io.failed()) return system_error(io.error);
    return send(socket, more.take_rest());
  }

  Status flush(const Socket& socket) {
    Io io = socket.send(std::string_view(bytes_).substr(sent_));
    if (io.failed()) return system_error(io.error);
    sent_ += io.size;
    // What is left moves to the front only now and then, which keeps the cost linear.
    if (sent_ >= size()) bytes_.erase(0, std::exchange(sent_, 0)).shrink_to_fit();
    return {};
  }

  std::string take_all() { return std::exchange(bytes_, {}).erase(0, std::exchange(sent_, 0)); }

 private:
  std::string bytes_;
  size_t sent_ = 0;  // at their front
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
    BufferedSocket peer(std::move(socket));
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
