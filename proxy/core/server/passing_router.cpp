#include "proxy/core/server/passing_router.h"

#include <tuple>
#include <utility>

namespace adbproxy {

// A client that picks again and again waits for the server each time, like everyone else.
Task<Result<uint64_t>> PassingRouter::pick(const std::string& text, const Request& request) {
  call_.reset();
  DevicePtr listed = if_usable(select(request.selector));
  promised_ = listed && !picked_ && may_promise(*listed, text) ? listed : nullptr;
  picked_ = request.selector;
  if (promised_) co_return promised_->id;
  if (auto connected = co_await connect(); !connected) co_return connected.error();
  if (auto picked = co_await call_->ask(text); !picked) co_return picked.error();
  if (listed) listed->accepted_pick = text;
  if (request.kind == Request::Kind::pick) co_return uint64_t{};
  auto id = co_await call_->read_transport_id();
  if (id) picked_ = Selector::of_id(*id);
  co_return id;
}

Task<Status> PassingRouter::follow_up_pick(const std::string& text, const Request& request) {
  if (!promised_) co_return Status{};
  auto call = co_await upstream_.call();
  if (!call) co_return call.error();
  std::optional<uint64_t> id;
  if (request.kind == Request::Kind::tport) id = promised_->origin.id;
  if (id) picked_ = Selector::of_id(*id);
  co_return co_await call_.emplace(std::move(*call)).begin_step(text, id);
}

Task<Result<DevicePtr>> PassingRouter::device_for(const Request& request) {
  return upstream_.resolve(selector_of(request));
}

Task<Result<BufferedStream>> PassingRouter::send(const std::string& text, const Request& request,
                                                 const Stream& client) {
  if (!call_) {
    if (auto connected = co_await connect(); !connected) co_return connected.error();
  }
  if (auto sent = co_await call_->send(text, patience_for(request, client)); !sent) {
    if (promised_) promised_->accepted_pick.clear();
    co_return sent.error();
  }
  DevicePtr device = request.kind == Request::Kind::service ? device_of(request) : nullptr;
  if (device) std::ignore = access_.use(client_, device);
  co_return call_->take_stream();
}

Patience PassingRouter::patience_for(const Request& request, const Stream& client) const {
  return request.kind == Request::Kind::service ? while_connected(client) : kServerTime;
}

Task<Status> PassingRouter::connect() {
  auto call = co_await upstream_.call();
  if (!call) co_return call.error();
  call_.emplace(std::move(*call));
  co_return Status{};
}

}  // namespace adbproxy
