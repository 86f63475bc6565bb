#include "proxy/core/server/passing_router.h"

#include <utility>

#include "proxy/core/upstream/device_access.h"
#include "proxy/lab/cache/cached_stream.h"
#include "proxy/lab/console/commands.h"
#include "proxy/lab/device/packet.h"

namespace adbproxy {

// To a stock server the pick is passed on, and its connection is kept for the next request.
//
// With another proxy on either side, a pick that our list can answer is answered at once, and goes
// along with the next request. That saves a round trip, and keeps a link's requests in their order.
Task<Result<uint64_t>> PassingRouter::pick(const std::string& text, const Request& request) {
  call_.reset();
  picked_ = request.selector;
  bool is_known_id = !client_.link.empty() && request.selector.by == Selector::By::id;
  promised_ = upstream_.is_linked() || is_known_id ? listed_device(request) : nullptr;
  if (promised_) co_return promised_->id;
  if (auto connected = co_await connect(); !connected) co_return connected.error();
  if (auto picked = co_await call_->ask(text); !picked) co_return picked.error();
  if (request.kind == Request::Kind::pick) co_return uint64_t{};
  auto id = co_await call_->read_transport_id();
  if (id) picked_ = Selector::of_id(*id);
  co_return id;
}

Task<Result<DevicePtr>> PassingRouter::device_for(const Request& request) {
  call_.reset();
  if (promised_ && request.kind == Request::Kind::service) co_return promised_;
  co_return co_await upstream_.resolve(picked_.value_or(request.selector));
}

std::optional<Router::Answer> PassingRouter::answer(const Request& request,
                                                    BufferedStream& /*client*/) {
  if (!upstream_.is_linked() || upstream_.outage()) return std::nullopt;
  // A link ends when its server does, so the version stays true.
  if (request.kind == Request::Kind::version) return answer_with(fleet_.version());
  return remembered_features(request);
}

// Beside a stock server the stream stays opaque, and can be spliced. The exceptions are our own
// services, and one that is so long that we must first know whether its device can take it.
bool PassingRouter::passes_on(std::string_view service) const {
  bool is_ours = service == kConsoleService || CachedService::parse(service);
  if (!picked_) return !is_ours;
  return !is_ours && !promised_ && !upstream_.is_linked() && service.size() < kMinPayload;
}

Task<Result<BufferedStream>> PassingRouter::send(const std::string& text, const Request& request,
                                                 Patience patience) {
  if (auto connected = co_await connect(); !connected) co_return connected.error();
  if (auto sent = co_await call_->send(text, patience); !sent) co_return sent.error();
  DevicePtr device = request.kind == Request::Kind::service ? device_of(request) : nullptr;
  if (device) device->note_use(client_);
  co_return call_->take_stream();
}

Task<Status> PassingRouter::connect() {
  if (call_) co_return Status{};
  auto calling = promised_ ? call_device(promised_, *picked_) : upstream_.call();
  auto call = co_await calling;
  if (!call) co_return call.error();
  call_.emplace(std::move(*call));
  co_return Status{};
}

}  // namespace adbproxy
