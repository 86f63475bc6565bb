#include "proxy/upstream/connection.h"

#include "protocol/bytes.h"
#include "protocol/frame.h"

namespace adbproxy {

Error unreachable(std::string_view upstream_name, const Error& cause) {
  return cause.within(fmt::format("cannot reach the adb server at {}", upstream_name));
}

Patience while_connected(const Socket& socket) {
  return {kDeviceTime, [&socket] { return !socket.hung_up(); }};
}

Error UpstreamConnection::trouble(const Error& cause) const { return unreachable(*name_, cause); }

void UpstreamConnection::first(std::string request) {
  steps_.push_back({std::move(request), false});
}

void UpstreamConnection::first_pick(const Selector& selector) {
  steps_.push_back({selector.request(), selector.by != Selector::By::id});
}

Task<Status> UpstreamConnection::begin_pick(std::string_view request, std::optional<uint64_t> id) {
  steps_.push_back({{}, id.has_value(), id});
  return write_frame(request);
}

Task<Status> UpstreamConnection::write(std::string bytes) {
  auto written = co_await peer_.write(bytes, after(kServerTime));
  if (!written) co_return trouble(written.error());
  co_return Status{};
}

Task<Status> UpstreamConnection::write_frame(std::string_view text) { return write(frame(text)); }

Task<Status> UpstreamConnection::finish_step(const Step& step) {
  if (step.request.empty()) peer_.read_now();  // the reply has mostly come by now
  auto status = co_await read_status(after(kServerTime));
  if (!status || !step.gives_id) co_return status;
  auto id = co_await read_transport_id();
  if (!id) co_return id.error();
  if (step.promised_id.value_or(*id) != *id)
    co_return adb_error("no device with transport id '{}'", *step.promised_id);
  co_return Status{};
}

Task<Status> UpstreamConnection::send(std::string_view request, Patience patience) {
  std::vector<Step> steps = std::exchange(steps_, {});
  if (pipelined_) {
    std::string batch;
    for (const Step& step : steps) batch += frame(step.request);
    if (auto sent = co_await write(batch + frame(request)); !sent) co_return sent;
  }
  for (const Step& step : steps) {
    if (!pipelined_ && !step.request.empty()) {
      if (auto sent = co_await write_frame(step.request); !sent) co_return sent;
    }
    if (auto done = co_await finish_step(step); !done) co_return done;
  }
  if (!pipelined_) {
    if (auto sent = co_await write_frame(request); !sent) co_return sent;
  }
  if (!peer_.unread.empty()) co_return Status{};
  // Some requests are answered by a bare close.
  auto begun = co_await peer_.fill(patience);
  if (!begun && !peer_.ended) {
    if (!request.starts_with("host")) co_return error("the device does not answer");
    co_return trouble(error("no answer in {} s", patience.least / 1s));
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
  auto word = co_await peer_.read(4, deadline);
  if (!word) co_return trouble(word.error());
  if (*word == "OKAY") co_return Status{};
  if (*word != "FAIL") co_return trouble(error("it answers '{}', which is not adb", *word));
  auto reason = co_await read_text(deadline);
  co_return reason ? parse_failure(*reason) : reason.error();
}

Task<Result<std::string>> UpstreamConnection::read_text(Deadline deadline) {
  auto text = co_await peer_.read_frame(deadline);
  if (!text) co_return trouble(text.error());
  co_return std::move(text);
}

Task<Result<uint64_t>> UpstreamConnection::read_transport_id() {
  if (peer_.unread.empty()) peer_.socket.acknowledge_now();
  auto bytes = co_await peer_.read(8, after(kServerTime));
  if (!bytes) co_return trouble(bytes.error());
  co_return load_le<uint64_t>(*bytes);
}

}  // namespace adbproxy
