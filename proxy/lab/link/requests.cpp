#include "proxy/lab/link/requests.h"

#include <algorithm>
#include <array>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"

namespace adbproxy {

constexpr size_t kMaxHops = 16;

// In the order of LinkRequest::Verb. A probe has no version, so that any two releases can meet.
constexpr auto kLinkVerbs = std::to_array<std::string_view>(
    {"probe", "link", "as", "claim", "leases", "survey", "held", "open", "join", "resume"});

static std::string_view version_of(LinkRequest::Verb verb) {
  return verb >= LinkRequest::Verb::held ? kResumableVersion : kLinkVersion;
}

bool is_token(std::string_view text) {
  return text.size() == kTokenSize && text.find_first_not_of("0123456789abcdef") == npos;
}

std::string LinkRequest::text() const {
  if (verb == Verb::probe) return "host:adbproxy:probe:" + argument;
  std::string text = fmt::format("host:adbproxy:{}:{}:{}", version_of(verb),
                                 kLinkVerbs[static_cast<size_t>(verb)], argument);
  return verb == Verb::resume ? fmt::format("{}:{}:{}", text, attempt, received) : text;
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
  if (version != kLinkVersion && version != kResumableVersion)
    return error("{}s {} and {}", kOtherLinkVersion, kLinkVersion, kResumableVersion);
  auto [name, argument] = cut(rest, ':');
  auto [token, numbers] =
      name == "resume" ? cut(argument, ':') : std::pair(argument, std::string_view("0:0"));
  if (!is_token(token)) return error("a link token is {} hex digits", kTokenSize);
  const auto* found = std::ranges::find(kLinkVerbs, name);
  auto verb = static_cast<Verb>(found - kLinkVerbs.begin());
  if (found == kLinkVerbs.end() || verb == Verb::probe || version != version_of(verb))
    return error("{}", kUnknownLinkRequest);
  auto attempt = parse_number<uint64_t>(cut(numbers, ':').first);
  auto received = parse_number<uint64_t>(cut(numbers, ':').second);
  if (!attempt || !received) return error("a resume needs TOKEN:ATTEMPT:RECEIVED");
  return LinkRequest{verb, std::string(token), *attempt, *received};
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
