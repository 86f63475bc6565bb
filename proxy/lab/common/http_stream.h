// HTTP requests on a connection.
#pragma once

#include <functional>
#include <optional>

#include "protocol/result.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/lab/common/http.h"

namespace adbproxy {

Task<Result<HttpRequest>> read_http_head(BufferedStream& peer, Deadline deadline);
// With a body of up to kMaxHttpHead bytes.
Task<Result<HttpRequest>> read_http_request(BufferedStream& peer, Deadline deadline);

// Words the gate's refusal in HTTP for a peer that speaks it. A peer that has only met a limit can
// still get what `monitor` answers.
using HttpMonitor = std::function<std::optional<HttpResponse>(const HttpRequest&)>;
Gate::Reword refusal_in_http(HttpMonitor monitor = {});

}  // namespace adbproxy
