#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

Task<Status> Upstream::wait_until_up() {
  // What goes into a session that has just broken would count as sent.
  while (!outage_ && session_->is_interrupted()) co_await changed.wait();
  if (outage_) {
    hurry();
    co_await attempted_.wait(after(kServerTime + 1s));
  }
  co_return outage_ ? *outage_ : Status{};
}

Task<Result<UpstreamConnection>> Upstream::call() {
  return outage_ || session_->is_interrupted() ? call_once_up() : session_->open();
}

Task<Result<UpstreamConnection>> Upstream::call_once_up() {
  if (auto up = co_await wait_until_up(); !up) co_return up.error();
  co_return co_await session_->open();
}

Task<Result<UpstreamConnection>> Upstream::own_call() {
  auto opened = co_await call();
  if (opened) session_->sign(*opened);
  co_return std::move(opened);
}

Task<Result<std::string>> Upstream::query(std::string request) {
  auto opened = co_await session_->open();
  if (!opened) co_return opened.error();
  co_return co_await opened->query(request);
}

Task<Result<DevicePtr>> Upstream::resolve(Selector selector) {
  auto opened = co_await own_call();
  if (!opened) co_return opened.error();
  if (auto picked = co_await opened->ask(selector.request()); !picked) co_return picked.error();
  Result<uint64_t> id = selector.id;
  if (selector.by != Selector::By::id) id = co_await opened->read_transport_id();
  if (!id) co_return id.error();
  // The list comes on another connection, and may be a moment behind.
  for (Deadline deadline = after(2s); !devices_.with_id(*id);) {
    if (bool has_changed = co_await changed.wait(deadline); !has_changed)
      co_return adb_error("device offline");
  }
  co_return devices_.with_id(*id);
}

Task<> Upstream::catch_up() {
  for (Deadline deadline = after(2s); !passed(deadline);) {
    auto opened = co_await own_call();
    if (!opened) co_return;
    std::string before = list_;
    auto now = co_await opened->query("host:devices-l");
    if (!now || *now == list_) co_return;
    if (list_ == before) co_await changed.wait(deadline);
  }
}

Error Upstream::unreachable(const Error& cause) const {
  return cause.is_answer() ? cause : cause.within("cannot reach " + title());
}

}  // namespace adbproxy
