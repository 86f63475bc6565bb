// Carries a device connection's packets: over plain TCP, TLS or a WebSocket.
#pragma once

#include "protocol/packet.h"
#include "protocol/websocket.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

// Bytes that a socket has not taken yet. It holds no memory while it is empty.
class ByteQueue {
 public:
  size_t size() const { return bytes_.size() - sent_; }
  bool empty() const { return bytes_.empty(); }

  // Sends `bytes` and `more` after what is queued, and queues what the socket does not take.
  Status send(const Socket& socket, std::string_view bytes, std::string_view more = {});
  Status send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more);
  Status flush(const Socket& socket);
  std::string take_all() { return std::exchange(bytes_, {}).erase(0, std::exchange(sent_, 0)); }

 private:
  std::string bytes_;
  size_t sent_ = 0;  // at their front
};

// The client's socket, and the framing that it has asked for. Sending never fails: see ended().
class Transport {
 public:
  // `early` are bytes that came before the switch was made. This gives the plain bytes in them.
  std::string start_websocket(std::string early);

  // The plain bytes that have come, valid until the next call on any Transport.
  std::string_view receive();
  // `unseen` holds the payload that the packet does not. That cannot be if needs_payloads().
  void send(const Packet& packet, Pipes::Pipe* unseen = nullptr);
  void flush() { note(unsent_.flush(socket)); }
  size_t backlog() const { return unsent_.size(); }

  // Set once the connection is over. Its kind is `closed` if the client just left.
  const std::optional<Error>& ended() const { return ended_; }
  // Sends what is left, and closes.
  Task<> finish();

  // Whether what we receive can be spliced, and whether what we send cannot.
  bool is_plain() const { return socket.tls() == nullptr && !websocket_; }
  bool needs_payloads() const {
    return socket.tls() != nullptr || terms.version == kVersionWithChecksums;
  }

  Socket socket;
  Terms terms;

 private:
  std::string_view decode(std::span<char> received);
  void write(std::string_view bytes, std::string_view more = {});
  void note(const Status& sent);

  ByteQueue unsent_;
  std::optional<WebSocketReader> websocket_;
  std::optional<Error> ended_;
};

}  // namespace adbproxy
