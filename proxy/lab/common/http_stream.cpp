#include "proxy/lab/common/http_stream.h"

#include <tuple>
#include <utility>

#include "protocol/text.h"

namespace adbproxy {
namespace {

Task<> reword_in_http(HttpMonitor monitor, Gate::TurnedAway& last, Deadline deadline) {
  BufferedStream& peer = last.peer;
  if (peer.unread.empty() || !may_be_http(peer.unread) || peer.stream->plain() == nullptr)
    co_return;
  last.words = http_error(last.is_forbidden ? 403 : 503, last.reason).bytes();
  auto request = co_await read_http_head(peer, deadline);
  auto response = request && monitor && !last.is_forbidden ? monitor(*request) : std::nullopt;
  if (response) last.words = response->bytes(request->method != "HEAD");
}

}  // namespace

Task<Result<HttpRequest>> read_http_head(BufferedStream& peer, Deadline deadline) {
  return peer.read_one<HttpRequest>(take_http_head, deadline);
}

Task<Result<HttpRequest>> read_http_request(BufferedStream& peer, Deadline deadline) {
  auto request = co_await read_http_head(peer, deadline);
  if (!request || request->method == "GET" || request->method == "HEAD") co_return request;
  auto size = request->headers.contains("content-length")
                  ? parse_number<size_t>(request->header("content-length"))
                  : 0;
  if (!size || *size > kMaxHttpHead || request->headers.contains("transfer-encoding")) {
    co_return error("a body needs a Content-Length of {} at most", kMaxHttpHead);
  }
  if (request->headers.contains("expect"))
    std::ignore = co_await peer.write("HTTP/1.1 100 Continue\r\n\r\n", deadline);
  auto body = co_await peer.read(*size, deadline);
  if (!body) co_return body.error();
  request->body = *body;
  co_return request;
}

Gate::Reword refusal_in_http(HttpMonitor monitor) {
  return std::bind_front(reword_in_http, std::move(monitor));
}

}  // namespace adbproxy
