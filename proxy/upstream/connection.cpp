#include "proxy/upstream/connection.h"

#include "protocol/bytes.h"
#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/request.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {

Patience while_connected(const Socket& socket) {
  return {kDeviceTime, [&socket] { return !socket.hung_up(); }};
}

Task<Status> read_status(BufferedStream& socket, Deadline deadline) {
  auto word = co_await socket.read(4, deadline);
  if (!word) co_return word.error();
  if (*word == "OKAY") co_return Status{};
  if (*word != "FAIL")
    co_return error("it answers '{}', which is not adb", *word).as(Error::Kind::wrong_peer);
  auto reason = co_await socket.read_frame(deadline);
  co_return reason ? parse_failure(*reason) : reason.error();
}

void UpstreamConnection::add_step(std::string request, std::optional<uint64_t> id) {
  steps_.push_back({std::move(request), id});
}

// A stock server must get one request at a time. Another adbproxy takes them all in one packet.
Task<Status> UpstreamConnection::send_steps(std::string_view first_bytes) {
  std::string batch;
  while (sent_ < (upstream_->is_proxy() ? steps_.size() : 1))
    batch += frame(steps_[sent_++].request);
  if (batch.empty()) co_return Status{};
  auto written = co_await peer_.write(batch.append(first_bytes), after(kServerTime));
  may_have_run_ = static_cast<bool>(written);
  co_return written ? written : upstream_->unreachable(written.error());
}

Task<Status> UpstreamConnection::finish_step() {
  std::optional<uint64_t> promised = steps_.front().id;
  steps_.erase(steps_.begin());
  sent_--;
  auto status = co_await read_status(after(kServerTime));
  if (!status && status.error().is_answer()) may_have_run_ = false;
  if (!status || !promised) co_return status;
  auto id = co_await read_transport_id();
  if (!id) co_return id.error();
  co_return *id == *promised ? Status{} : none_found(Selector::of_id(*promised));
}

Task<Status> UpstreamConnection::send(std::string_view request, Patience patience,
                                      std::string_view first_bytes) {
  add_step(std::string(request));  // the last, whose reply is the caller's
  for (;;) {
    if (auto sent = co_await send_steps(first_bytes); !sent) co_return sent;
    if (steps_.size() == 1) break;
    if (auto done = co_await finish_step(); !done) co_return done;
  }
  steps_.clear();
  sent_ = 0;
  if (!peer_.unread.empty()) co_return Status{};
  // Some requests are answered by a bare close.
  patience.least = std::max(patience.least, least_time_);
  auto begun = co_await peer_.fill(patience);
  if (!begun && !peer_.ended) {
    if (!request.starts_with("host")) co_return error("the device does not answer");
    co_return upstream_->unreachable(error("no answer in {} s", patience.least / 1s));
  }
  // The server leaves Nagle's algorithm on, so what follows a lone OKAY would wait for 40 ms.
  if (peer_.unread == "OKAY" && !request.starts_with("host:transport"))
    peer_.socket.acknowledge_now();
  co_return Status{};
}

Task<Status> UpstreamConnection::ask(std::string_view request, Patience patience) {
  if (auto sent = co_await send(request, patience); !sent) co_return sent;
  co_return co_await read_status(after(kServerTime));
}

Task<Result<std::string>> UpstreamConnection::query(std::string_view request, Duration patience) {
  if (auto asked = co_await ask(request, patience); !asked) co_return asked.error();
  co_return co_await read_text(after(patience));
}

Task<Status> UpstreamConnection::read_status(Deadline deadline) {
  auto status = co_await adbproxy::read_status(peer_, at_least(deadline));
  co_return status ? status : upstream_->unreachable(status.error());
}

Task<Result<std::string>> UpstreamConnection::read_text(Deadline deadline) {
  auto text = co_await peer_.read_frame(at_least(deadline));
  if (!text) co_return upstream_->unreachable(text.error());
  co_return std::move(text);
}

Task<Result<uint64_t>> UpstreamConnection::read_transport_id() {
  if (peer_.unread.empty()) peer_.socket.acknowledge_now();
  auto bytes = co_await peer_.read(8, after(kServerTime));
  if (!bytes) co_return upstream_->unreachable(bytes.error());
  co_return load_le<uint64_t>(*bytes);
}

}  // namespace adbproxy
