#include "proxy/lab/link/web_proxy.h"

#include <algorithm>
#include <cstdint>
#include <memory>
#include <utility>

#include "protocol/text.h"
#include "protocol/version.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/common/http.h"
#include "proxy/lab/common/text_file.h"

namespace adbproxy {
namespace {

std::string_view either_case(const char* name) {
  std::string_view value = trim(from_environment(lowercase(name).c_str()));
  return value.empty() ? trim(from_environment(name)) : value;
}

std::string authority_of(const SocketSpec& spec) {
  return fmt::format("{}:{}", contains(spec.name, ":") ? '[' + spec.name + ']' : spec.name,
                     spec.port);
}

bool exempts(std::string_view entry, const std::string& host, uint16_t port) {
  auto ip = Ip::parse(host);
  if (auto network = Network::parse(entry)) return ip && network->contains(*ip);
  auto with_port = contains(entry, ":") ? parse_host_port(entry) : error("no port");
  if (with_port && with_port->port != port) return false;
  if (with_port) entry = with_port->name;
  if (consume(entry, "[") && entry.ends_with(']')) entry.remove_suffix(1);
  if (entry == "*") return true;
  if (ip) return ip == Ip::parse(std::string(entry));
  consume(entry, "*");
  if (entry.starts_with('.')) return host.ends_with(entry);
  return host == entry || host.ends_with('.' + std::string(entry));
}

// A company's directory locks an account after a few bad logins. So all of the process's tunnels
// share what is known of the login, which is the same for all.
struct LoginState {
  KeyedMutex first_try;
  bool is_accepted = false;
  Error refusal;
  Deadline next_try{};
  Duration pause = 5min;
};

// The head of the first answer that is no 1xx. Nothing can follow it before our TLS hello.
Task<Result<std::string>> read_answer(BufferedStream& connection, Deadline deadline) {
  for (size_t skipped = 0;;) {
    std::string& bytes = connection.unread;
    size_t end = std::min(bytes.find("\n\r\n"), bytes.find("\n\n"));
    if (bytes.size() >= 5 && !bytes.starts_with("HTTP/")) co_return error("it does not speak HTTP");
    if (skipped + bytes.size() > kMaxHttpHead) co_return error("its answer has no end");
    if (end != npos && !cut(bytes, ' ').second.starts_with('1')) co_return std::exchange(bytes, {});
    if (end != npos) {
      skipped += end;
      bytes.erase(0, bytes.find('\n', end + 1) + 1);
    } else if (Status filled = co_await connection.fill(deadline); !filled) {
      co_return filled.error();
    }
  }
}

std::string login_advice(std::string_view head, bool has_login) {
  std::string schemes;
  for (std::string_view line : split(head, '\n')) {
    auto [name, value] = cut(line, ':');
    if (lowercase(name) == "proxy-authenticate")
      append_item(schemes, ",", cut(trim(value), ' ').first);
  }
  if (!schemes.empty() && !list_has(lowercase(schemes), "basic")) {
    return fmt::format(
        "it wants a login by {}, and adbproxy has only Basic; use a local proxy that logs in for "
        "you",
        printable(schemes.substr(0, 100)));
  }
  return has_login ? "it refuses the USER:PASSWORD@ in HTTPS_PROXY"
                   : "put USER:PASSWORD@ into HTTPS_PROXY";
}

}  // namespace

bool is_exempt(std::string_view no_proxy, const SocketSpec& target) {
  std::string host = lowercase(target.name);
  auto ip = Ip::parse(host);
  if (target.kind != SocketSpec::Kind::tcp || target.is_own_port() || (ip && ip->is_loopback()))
    return true;
  std::string list = lowercase(no_proxy);
  return std::ranges::any_of(split_at_any(list, ", \t"), [&](std::string_view entry) {
    return exempts(entry, host, target.port);
  });
}

// No error repeats the text, since a password with an unescaped sign could be any part of it.
Result<WebProxy> WebProxy::parse(std::string_view text) {
  constexpr std::string_view kSchemeLetters = "abcdefghijklmnopqrstuvwxyz0123456789+";
  std::string scheme = lowercase(text.substr(0, text.find("://")));
  if (scheme.size() < text.size() && scheme.find_first_not_of(kSchemeLetters) == npos) {
    if (scheme != "http")
      return error("adbproxy lacks the scheme {}://, and speaks only to an http:// proxy", scheme);
    text.remove_prefix(scheme.size() + 3);
  }
  size_t at = text.rfind('@');
  std::string login = at == npos ? "" : from_hex_escapes(text.substr(0, at), "%");
  if (at != npos && !contains(text.substr(0, at), ":")) login += ':';
  std::string place(cut(text.substr(at + 1), '/').first);
  if (!contains(place, ":") || place.ends_with(']')) place += ":80";
  auto spec = parse_host_port(place);
  if (!spec || spec->name.empty() || spec->port == 0)
    return error("expected [http://][USER:PASSWORD@]HOST[:PORT]");
  return WebProxy{*spec, login};
}

Result<std::optional<WebProxy>> WebProxy::from_environment_for(const SocketSpec& target) {
  std::string_view text = either_case("HTTPS_PROXY");
  if (text.empty() || is_exempt(either_case("NO_PROXY"), target)) return std::optional<WebProxy>();
  auto proxy = parse(text);
  if (!proxy) return error("HTTPS_PROXY: {}; {}", proxy.error().text, kBypassAdvice);
  return std::optional(*proxy);
}

std::string WebProxy::name() const { return authority_of(spec); }

Task<Status> WebProxy::open_tunnel(BufferedStream& connection, SocketSpec target,
                                   Deadline deadline) const {
  static LoginState state;
  std::unique_ptr<KeyedMutex::Lock> turn;
  if (!state.is_accepted) turn = co_await state.first_try.take(std::string(), Patience(2s));
  if (!passed(state.next_try)) co_return state.refusal;

  std::string request =
      fmt::format("CONNECT {0} HTTP/1.1\r\nHost: {0}\r\nUser-Agent: adbproxy/{1}\r\n",
                  authority_of(target), kProgramVersion);
  if (!login.empty()) request += fmt::format("Proxy-Authorization: Basic {}\r\n", to_base64(login));
  if (Status sent = co_await connection.write(request + "\r\n", deadline); !sent) co_return sent;
  auto head = co_await read_answer(connection, deadline);
  if (!head) co_return head.error();

  std::string_view status = cut(trim(cut(*head, '\n').first), ' ').second;
  std::string answer = "it answers " + printable(status.substr(0, 100));
  // tinyproxy refuses a wrong password with 401.
  state.is_accepted = !status.starts_with("407") && !status.starts_with("401");
  if (!state.is_accepted) {
    state.refusal =
        error("{}; {}", answer, login_advice(*head, !login.empty())).as(Error::Kind::wrong_peer);
    state.next_try = after(state.pause);
    state.pause = std::min<Duration>(2 * state.pause, 1h);
    co_return state.refusal;
  }
  if (status.starts_with('2')) co_return Status{};
  bool is_port_refused = status.starts_with("403") && target.port != 443;
  co_return error("{}{}", answer, is_port_refused ? "; many proxies allow only port 443" : "");
}

}  // namespace adbproxy
