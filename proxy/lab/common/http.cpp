#include "proxy/lab/common/http.h"

#include <algorithm>
#include <array>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

std::string_view status_text(int status) {
  switch (status) {
    case 200: return "OK";
    case 201: return "Created";
    case 403: return "Forbidden";
    case 404: return "Not Found";
    case 405: return "Method Not Allowed";
    case 409: return "Conflict";
    case 426: return "Upgrade Required";
    case 431: return "Request Header Fields Too Large";
    case 503: return "Service Unavailable";
    default: return "Bad Request";
  }
}

}  // namespace

std::string_view HttpRequest::header(std::string_view name) const {
  auto found = headers.find(name);
  return found == headers.end() ? std::string_view() : found->second;
}

bool may_be_http(std::string_view bytes) {
  constexpr auto kMethods = std::to_array<std::string_view>(
      {"GET ", "HEAD", "POST", "PUT ", "DELE", "OPTI", "PATC", "CONN", "TRAC"});
  return std::ranges::any_of(
      kMethods, [&](std::string_view method) { return method.starts_with(bytes.substr(0, 4)); });
}

Result<std::optional<HttpRequest>> take_http_head(std::string_view& bytes) {
  std::string_view window = bytes.substr(0, kMaxHttpHead);
  size_t end = std::min(window.find("\n\r\n"), window.find("\n\n"));
  if (end == npos) {
    if (window.size() < kMaxHttpHead) return std::optional<HttpRequest>();
    return error("the HTTP head is over {} bytes long", kMaxHttpHead);
  }

  auto [first_line, rest] = cut(bytes.substr(0, end), '\n');
  auto words = split(trim(first_line), ' ');
  if (words.size() != 3 || !words[2].starts_with("HTTP/1.")) return error("bad HTTP request line");
  auto [path, query] = cut(words[1], '?');
  HttpRequest request{std::string(words[0]), std::string(path), {}, std::string(query)};
  for (std::string_view line : split(rest, '\n')) {
    auto [name, value] = cut(line, ':');
    if (!contains(line, ":") || name.empty() || name != trim(name)) return error("bad HTTP header");
    auto [entry, is_new] = request.headers.try_emplace(lowercase(name));
    if (!is_new) entry->second += ',';
    entry->second += trim(value);
  }
  bytes.remove_prefix(bytes.find('\n', end + 1) + 1);
  return std::optional(std::move(request));
}

std::string HttpResponse::bytes(bool with_body) const {
  return fmt::format(
      "HTTP/1.1 {} {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nCache-Control: no-store\r\n"
      "X-Content-Type-Options: nosniff\r\nConnection: close\r\n{}\r\n{}",
      status, status_text(status), type, body.size(), headers,
      with_body ? std::string_view(body) : "");
}

HttpResponse http_error(int status, const Error& reason, std::string headers) {
  return {status, fmt::format("{}{}\n", kOurPrefix, printable(reason.text)), kPlainText,
          std::move(headers)};
}

}  // namespace adbproxy
