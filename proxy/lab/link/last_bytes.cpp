#include "proxy/lab/link/last_bytes.h"

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/tcp.h>

#include <algorithm>
#include <cstring>
#include <optional>

#include "proxy/core/net/address.h"

namespace adbproxy {
namespace {

// Of a socket of this host, whoever has it. The kernel answers within the send.
std::optional<uint8_t> state_of(const Address& local, const Address& remote) {
  struct {
    nlmsghdr head;
    inet_diag_req_v2 body;
  } request{};
  request.head = {sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0};
  request.body.sdiag_family = AF_INET6;  // which finds IPv4 by its mapped form
  request.body.sdiag_protocol = IPPROTO_TCP;
  inet_diag_sockid& id = request.body.id;
  id.idiag_sport = htons(local.port());
  id.idiag_dport = htons(remote.port());
  std::memcpy(id.idiag_src, local.ip().bytes.data(), sizeof id.idiag_src);
  std::memcpy(id.idiag_dst, remote.ip().bytes.data(), sizeof id.idiag_dst);
  std::ranges::fill(id.idiag_cookie, INET_DIAG_NOCOOKIE);

  struct {
    nlmsghdr head;
    inet_diag_msg body;
  } reply{};
  Fd kernel(socket(AF_NETLINK, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_SOCK_DIAG));
  send(kernel.get(), &request, sizeof request, 0);
  recv(kernel.get(), &reply, sizeof reply, 0);
  if (reply.head.nlmsg_type != SOCK_DIAG_BY_FAMILY) return std::nullopt;
  return reply.body.idiag_state;
}

}  // namespace

bool peer_is_closing(const Socket& socket) {
  Address peer = socket.peer_address();
  return peer.is_tcp() && state_of(peer, socket.local_address()) == TCP_FIN_WAIT1 &&
         !socket.hung_up();
}

Io LastBytesLayer::send(std::string_view bytes) {
  if (passed(safe_until_)) {
    Socket& server = *socket();
    if (peer_is_closing(server)) return {0, EPIPE};
    if (bool is_behind = server.peek().size > 0; is_behind)
      server.take_reset_for(Socket::Reset::cut);
    safe_until_ = after(kSafeTime);
  }
  return below().send(bytes);
}

}  // namespace adbproxy
