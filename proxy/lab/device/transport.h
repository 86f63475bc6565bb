// Carries a device connection's packets: over plain TCP, TLS or a WebSocket.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/byte_queue.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/relay/pipes.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/websocket.h"
#include "proxy/lab/tls/key.h"
#include "proxy/lab/tls/tls.h"

namespace adbproxy {

// The client's socket, and the framing that it has asked for. Sending never fails: see ended().
class Transport {
 public:
  // `early` are bytes that came before the switch was made. This gives the plain bytes in them.
  std::string start_websocket(std::string early);

  // Shakes hands. `unread` begins the handshake, and is then the plain bytes that came after it.
  // Gives the fingerprint of the client's key, which should be among `keys`.
  Task<Result<std::string>> start_tls(TlsContext::Pointer context,
                                      const std::vector<PublicKey>& keys, std::string& unread,
                                      Deadline deadline);
  bool has_tls() const { return tls_ != nullptr; }

  // The plain bytes that have come, valid until the next call on any Transport.
  // adb just drops a TLS connection, so there that too is an orderly end.
  std::string_view receive();

  // `unseen` holds the payload that the packet does not. That cannot be if needs_payloads().
  void send(const Packet& packet, Pipes::Pipe* unseen = nullptr);

  void flush() { note(send_queued(*stream, unsent_)); }
  size_t backlog() const { return unsent_.size(); }

  // Set once the connection is over. Its kind is `closed` if the client just left.
  const std::optional<Error>& ended() const { return ended_; }
  // Sends what is left, and closes.
  Task<> finish();

  // Whether what we receive can be spliced, and whether what we send cannot.
  bool is_plain() const { return tls_ == nullptr && !websocket_; }
  bool needs_payloads() const;

  StreamPtr stream;
  Terms terms;

 private:
  std::string_view decode(std::span<char> received);
  void write(std::string_view bytes, std::string_view more = {});
  void note(Io sent);

  const Tls* tls_ = nullptr;  // that is `stream`
  ByteQueue unsent_;
  std::optional<WebSocketReader> websocket_;
  std::optional<Error> ended_;
};

}  // namespace adbproxy
