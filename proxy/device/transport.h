// Carries a device connection's packets: over plain TCP, TLS or a WebSocket.
#pragma once

#include <list>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "protocol/packet.h"
#include "protocol/result.h"
#include "protocol/websocket.h"
#include "proxy/loop/task.h"
#include "proxy/net/socket.h"
#include "proxy/relay/pipes.h"

namespace adbproxy {

// Bytes that a socket has not taken yet. It holds no memory while it is empty.
class ByteQueue {
 public:
  size_t size() const { return size_; }
  bool empty() const { return size_ == 0; }

  // Sends `bytes` and `more` after what is queued, and queues what the socket does not take.
  Status send(const Socket& socket, std::string_view bytes, std::string_view more = {});

  Status send(const Socket& socket, std::string_view bytes, Pipes::Pipe& more);

  Status flush(const Socket& socket);

  std::string take_all();

 private:
  void append(std::string_view bytes);

  std::list<std::string> pieces_;
  size_t size_ = 0;
};

// The client's socket, and the framing that it has asked for. Sending never fails: see ended().
class Transport {
 public:
  // `early` are bytes that came before the switch was made. This gives the plain bytes in them.
  std::string start_websocket(std::string early);

  // The plain bytes that have come, valid until the next call on any Transport.
  // adb just drops a TLS connection, so there that too is an orderly end.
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
  bool needs_payloads() const;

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
