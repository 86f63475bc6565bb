#include "proxy/lab/device/transport.h"

#include <array>
#include <cerrno>
#include <cstdint>
#include <utility>

#include "proxy/core/net/buffered_stream.h"

namespace adbproxy {

Task<Result<std::string>> Transport::start_tls(TlsContext::Pointer context,
                                               const std::vector<PublicKey>& keys,
                                               std::string& unread, Deadline deadline) {
  BufferedStream peer(std::move(stream));
  peer.unread = unread;
  tls_ = &Tls::start(peer, context, keys);
  Status shaken = co_await tls_->shake_hands(peer, deadline);
  stream = std::move(peer.stream);
  unread = peer.unread;
  if (!shaken) co_return shaken.error();
  co_return tls_->peer_fingerprint();
}

std::string Transport::start_websocket(std::string early) {
  websocket_.emplace();
  return std::string(decode(early));
}

std::string_view Transport::receive() {
  static std::array<char, 64 << 10> buffer;
  Io io = stream->receive(buffer);
  if (io.ended()) ended_ = io.is_cut() ? system_error(io.error) : connection_closed();
  if (io.ended() && has_tls() && io.error != ENOBUFS)
    ended_ = tls_->ended().value_or(connection_closed());
  return decode({buffer.data(), io.size});
}

void Transport::send(const Packet& packet, Pipes::Pipe* unseen) {
  // Until our CNXN the client cannot know that we have agreed to leave checksums out.
  bool with_checksum = terms.version == kVersionWithChecksums || packet.command == Command::auth ||
                       packet.command == Command::cnxn;
  std::string header = packet_header(packet, with_checksum);
  if (websocket_) header.insert(0, websocket_header(header.size() + packet.size()));
  if (unseen == nullptr) return write(header, packet.payload);
  if (!ended_) note(unseen->send_or_queue(*stream, unsent_, header));
}

Task<> Transport::finish() {
  constexpr uint16_t kGoingAway = 1001;
  if (websocket_) write(websocket_close(kGoingAway));
  BufferedStream peer(std::move(stream));
  co_await peer.finish(unsent_.take_all(), 5s);
}

bool Transport::needs_payloads() const {
  return has_tls() || terms.version == kVersionWithChecksums;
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
  if (!ended_ && !bytes.empty()) note(send_or_queue(*stream, unsent_, bytes, more));
}

void Transport::note(Io sent) {
  if (sent.failed()) ended_ = system_error(sent.error);
}

}  // namespace adbproxy
