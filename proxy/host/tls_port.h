// The --listen-tls ports. Nothing passes before a listed key is proved.
#pragma once

#include "proxy/gate/gate.h"
#include "proxy/gate/keys.h"
#include "proxy/net/listener.h"

namespace adbproxy {

// Anyone can start a handshake, so those have limits of their own, and count against no client.
class TlsPort {
 public:
  using Welcome = std::function<void(BufferedSocket, const Client&)>;

  TlsPort(Gate& gate, Keyring& keyring, TlsContext::Pointer context, size_t max_handshakes,
          Welcome welcome)
      : gate_(gate),
        keyring_(keyring),
        context_(std::move(context)),
        max_handshakes_(max_handshakes),
        welcome_(std::move(welcome)) {}

  // Gives the address, with its port filled in.
  Result<Address> listen(const Address& address);

 private:
  struct Handshake {
    Ip network;
    Deadline is_slow;  // from then on it may have to make room
    Task<> task{};
  };
  void accept(Socket socket, const Ip& peer);
  Task<> greet(BufferedSocket peer, Ip from, Deadline& is_slow);
  Task<Status> shake_hands(BufferedSocket& peer, Deadline& is_slow);

  Gate& gate_;
  Keyring& keyring_;
  TlsContext::Pointer context_;
  size_t max_handshakes_;
  Welcome welcome_;
  KeyedMutex turns_;
  uint64_t spent_ns_ = 0;
  std::list<Handshake> handshakes_;  // oldest first
  std::vector<std::unique_ptr<Listener>> listeners_;
};

}  // namespace adbproxy
