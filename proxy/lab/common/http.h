// As much HTTP/1.1 as a status page and a WebSocket upgrade need.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kMaxHttpHead = 8192;
constexpr std::string_view kPlainText = "text/plain; charset=utf-8";

struct HttpRequest {
  std::string method;
  std::string path;                                         // without its query
  std::map<std::string, std::string, std::less<>> headers;  // lower-case names; repeats are joined

  std::string query{};
  std::string body{};  // whoever reads the request fills it in

  std::string_view header(std::string_view name) const;
};

// Whether `bytes` begin with the first four letters of an HTTP method, or could yet.
bool may_be_http(std::string_view bytes);

// Takes one head off the front of `bytes`. Gives nothing, and takes nothing, while it is partial.
Result<std::optional<HttpRequest>> take_http_head(std::string_view& bytes);

struct HttpResponse {
  int status = 200;
  std::string body{};
  std::string_view type = kPlainText;
  std::string headers{};  // further lines, each ending in CRLF

  std::string bytes(bool with_body = true) const;
};

HttpResponse http_error(int status, const Error& reason, std::string headers = {});

}  // namespace adbproxy
