#include "protocol/link.h"

#include <algorithm>
#include <array>

#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {

constexpr size_t kMaxHops = 16;

// In the order of LinkRequest::Verb. A probe has no version, so that any two releases can meet.
constexpr auto kLinkVerbs =
    std::to_array<std::string_view>({"probe", "link", "as", "claim", "leases", "survey"});

bool is_token(std::string_view text) {
  return text.size() == kTokenSize && text.find_first_not_of("0123456789abcdef") == npos;
}

std::string LinkRequest::text() const {
  if (verb == Verb::probe) return "host:adbproxy:probe:" + argument;
  return fmt::format("host:adbproxy:{}:{}:{}", kLinkVersion, kLinkVerbs[static_cast<size_t>(verb)],
                     argument);
}

Result<LinkRequest> parse_link_request(std::string_view command) {
  using Verb = LinkRequest::Verb;
  consume(command, "adbproxy:");
  if (consume(command, "probe:")) {
    if (command.size() > kMaxHops * (kTokenSize + 1))
      return error("more than {} proxies in a row", kMaxHops);
    return LinkRequest{Verb::probe, std::string(command)};
  }
  auto [version, rest] = cut(command, ':');
  if (version != kLinkVersion) return error("this adbproxy speaks link version {}", kLinkVersion);
  auto [name, token] = cut(rest, ':');
  if (!is_token(token)) return error("a link token is {} hex digits", kTokenSize);
  const auto* verb = std::ranges::find(kLinkVerbs, name);
  if (verb == kLinkVerbs.end() || name == "probe") return error("{}", kUnknownLinkRequest);
  return LinkRequest{static_cast<Verb>(verb - kLinkVerbs.begin()), std::string(token)};
}

std::string LinkMessage::text() const {
  if (verb == Verb::open) return fmt::format("open {} {}", token, target);
  return verb == Verb::gone ? "gone " + target : "ping";
}

LinkMessage parse_link_message(std::string_view text) {
  if (consume(text, "gone ")) return {LinkMessage::Verb::gone, std::string(text)};
  if (!consume(text, "open ")) return {};
  auto [token, target] = cut(text, ' ');
  if (!is_token(token)) return {};
  return {LinkMessage::Verb::open, std::string(target), std::string(token)};
}

}  // namespace adbproxy
