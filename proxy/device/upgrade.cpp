#include "proxy/device/upgrade.h"

#include <algorithm>

namespace adbproxy {
namespace {

struct Upgrade {
  int status;
  Result<std::string> response;
};

Upgrade upgrade(const Result<HttpRequest>& request, const Access& access) {
  if (!request) return {400, request.error()};
  // Any web page can dial a private address. Programs other than browsers send no origin.
  std::string_view origin = request->header("origin");
  if (request->headers.contains("origin") && std::ranges::count(access.origins, origin) == 0) {
    return {403, error("the origin '{}' is not listed with --origin", origin)};
  }
  if (access.tls) return {403, error("--tls is on, and this WebSocket would not be encrypted")};
  return {426, websocket_accept(*request)};
}

}  // namespace

Task<bool> accept_websocket(BufferedSocket& peer, const Access& access, Gate& gate,
                            Admission& admission) {
  auto request = co_await peer.read_http_head(after(kRequestTime));
  Upgrade outcome = upgrade(request, access);
  if (outcome.response) {
    auto written = co_await peer.write(*outcome.response, after(kRequestTime));
    co_return static_cast<bool>(written);
  }
  Refusal kind = outcome.status == 403 ? Refusal::origin : Refusal::malformed;
  HttpResponse response = http_error(
      outcome.status, gate.refuse(kind, admission.client().text(), outcome.response.error()));
  if (outcome.status == 426)
    response.headers = "Upgrade: websocket\r\nSec-WebSocket-Version: 13\r\n";
  co_await peer.finish(response.bytes(), 1s);
  co_return false;
}

}  // namespace adbproxy
