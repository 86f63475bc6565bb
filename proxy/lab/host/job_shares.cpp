#include "proxy/lab/host/job_shares.h"

#include "proxy/lab/host/lab_server.h"
#include "proxy/lab/link/link.h"

namespace adbproxy {

Status take_share(Conversation& conversation, const Request& request) {
  bool can_last = request.tracks() || request.waits() || request.dials();
  if (!can_last || !is_on_link(conversation)) return {};
  return conversation.admission.take_share(conversation.who, {});
}

Status take_share(Conversation& conversation, const Device& device) {
  if (!is_on_link(conversation)) return {};
  Link::assign(*conversation.client.stream, device.id);
  return conversation.admission.take_share(conversation.who, device.serial);
}

}  // namespace adbproxy
