#include "proxy/core/upstream/connection.h"

#include "protocol/bytes.h"
#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/request.h"
#include "proxy/core/net/socket.h"
#include "proxy/core/upstream/upstream.h"

namespace adbproxy {

Patience while_connected(const Stream& stream) {
  return {kDeviceTime, [&stream] { return !stream.hung_up(); }};
}

void UpstreamConnection::add_step(std::string request, std::optional<uint64_t> id) {
  steps_.push_back({std::move(request), id});
}

Task<Status> UpstreamConnection::begin_step(std::string_view request, std::optional<uint64_t> id) {
  begun_ = Preamble{{}, id};
  return write(frame(request));
}

Task<Status> UpstreamConnection::write(std::string bytes) {
  auto written = co_await peer_.write(bytes, after(kServerTime));
  co_return written ? written : upstream_->unreachable(written.error());
}

Task<Status> UpstreamConnection::finish_step(std::optional<uint64_t> id) {
  auto status = co_await adbproxy::read_status(peer_, at_least(after(kServerTime)));
  if (!status && status.error().is_answer()) may_have_run_ = false;
  if (!status) co_return upstream_->unreachable(status.error());
  if (!id) co_return status;
  auto given = co_await read_transport_id();
  if (!given) co_return given.error();
  co_return *given == *id ? Status{} : none_found(Selector::of_id(*id));
}

Task<Status> UpstreamConnection::prepare() {
  if (pace_ == Pace::batched) co_return Status{};
  std::vector<Preamble> steps = std::exchange(steps_, {});
  for (const Preamble& step : steps) {
    Status done = co_await write(frame(step.request));
    if (done) done = co_await finish_step(step.id);
    if (!done) co_return done;
  }
  co_return Status{};
}

void UpstreamConnection::acknowledge_now() const {
  if (const Socket* socket = peer_.stream->socket()) socket->acknowledge_now();
}

Task<Status> UpstreamConnection::send(std::string_view request, Patience patience,
                                      std::string_view first_bytes) {
  if (auto step = std::exchange(begun_, {})) {
    if (auto done = co_await finish_step(step->id); !done) co_return done;
  }
  if (!steps_.empty()) {
    if (auto prepared = co_await prepare(); !prepared) co_return prepared;
  }
  std::vector<Preamble> steps = std::exchange(steps_, {});
  std::string batch;
  for (const Preamble& step : steps) batch += frame(step.request);
  if (auto written = co_await write(batch + frame(request).append(first_bytes)); !written)
    co_return written;
  may_have_run_ = true;
  for (const Preamble& step : steps) {
    if (auto done = co_await finish_step(step.id); !done) co_return done;
  }
  if (!peer_.unread.empty()) co_return Status{};
  // Some requests are answered by a bare close.
  patience.least = std::max(patience.least, least_time_);
  auto begun = co_await peer_.fill(patience);
  if (!begun && begun.error().kind != Error::Kind::closed && peer_.ended)
    co_return upstream_->unreachable(begun.error());
  if (!begun && !peer_.ended) {
    if (!request.starts_with("host")) co_return error("the device does not answer");
    co_return upstream_->unreachable(error("no answer in {} s", patience.least / 1s));
  }
  // The server leaves Nagle's algorithm on, so what follows a lone OKAY would wait for 40 ms.
  if (peer_.unread == "OKAY" && !request.starts_with("host:transport")) acknowledge_now();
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
  if (peer_.unread.empty()) acknowledge_now();
  auto bytes = co_await peer_.read(8, after(kServerTime));
  if (!bytes) co_return upstream_->unreachable(bytes.error());
  co_return load_le<uint64_t>(*bytes);
}

BufferedStream UpstreamConnection::take_stream() {
  if (Socket* server = peer_.stream->plain())
    server->take_reset_for(Socket::Reset::close_once_written_to);
  return std::move(peer_);
}

}  // namespace adbproxy
