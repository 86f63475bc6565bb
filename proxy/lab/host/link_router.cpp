#include "proxy/lab/host/link_router.h"

#include <utility>

#include "protocol/frame.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/device_access.h"
#include "proxy/core/upstream/upstream.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

static Router::Answer features_reply(Fleet& fleet, DevicePtr device) {
  auto known = co_await fleet.features_of(device);
  co_return known ? Result<std::string>(okay_reply(*known)) : known.error();
}

Router::Answer answer_with(std::string text) { co_return okay_reply(text); }

std::optional<Router::Answer> remembered_features(Fleet& fleet, const DevicePtr& device) {
  if (!if_usable(device) || !upstream_of(*device)->is_linked() || !fleet.all_tried())
    return std::nullopt;
  return features_reply(fleet, device);
}

Task<Result<DevicePtr>> LinkRouter::device_for(const Request& request) {
  if (promised_ && request.kind == Request::Kind::service) co_return promised_;
  co_return co_await PassingRouter::device_for(request);
}

std::optional<Router::Answer> LinkRouter::answer(const Request& request,
                                                 BufferedStream& /*client*/) {
  if (!fleet_.first().is_linked() || upstream_.outage()) return std::nullopt;
  // A link's session ends when its server does, so the version stays true.
  if (request.kind == Request::Kind::version) return answer_with(fleet_.version());
  if (request.command != "features") return std::nullopt;
  return remembered_features(fleet_, select(selector_of(request)));
}

Task<Result<BufferedStream>> LinkRouter::send(const std::string& text, const Request& request,
                                              const Stream& client) {
  if (promised_) {
    auto call = co_await upstream_.own_call();
    if (!call) co_return call.error();
    if (!promised_->here()) co_return adb_error("device '{}' not found", promised_->serial);
    add_pick(call_.emplace(std::move(*call)), *promised_, *picked_);
  }
  co_return co_await PassingRouter::send(text, request, client);
}

bool LinkRouter::may_promise(const Device& /*device*/, const std::string& /*pick*/) const {
  return fleet_.first().is_linked() || !client_.link.empty();
}

// The other proxy decides how long its client waits.
Patience LinkRouter::patience_for(const Request& request, const Stream& client) const {
  return client_.link.empty() ? PassingRouter::patience_for(request, client)
                              : while_connected(client);
}

}  // namespace adbproxy
