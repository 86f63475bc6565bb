#include "proxy/lab/link/requests.h"

#include <algorithm>
#include <array>
#include <utility>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/common/digest.h"

namespace adbproxy {

constexpr size_t kMaxHops = 16;

// In the order of LinkRequest::Verb. The digits are a part of the names.
constexpr auto kLinkVerbs =
    std::to_array<std::string_view>({"probe:", "1:link:", "1:as:", "1:claim:", "1:leases:",
                                     "1:survey:", "2:held:", "2:open:", "2:join:", "2:resume:"});

std::string LinkRequest::text() const {
  std::string text =
      fmt::format("host:adbproxy:{}{}", kLinkVerbs[static_cast<size_t>(verb)], argument);
  return verb == Verb::resume ? fmt::format("{}:{}:{}", text, attempt, received) : text;
}

Result<LinkRequest> parse_link_request(std::string_view command) {
  using Verb = LinkRequest::Verb;
  consume(command, "adbproxy:");
  const auto* found = std::ranges::find_if(
      kLinkVerbs, [&](std::string_view name) { return consume(command, name); });
  if (found == kLinkVerbs.end()) return error("{}", kUnknownLinkRequest);
  auto verb = static_cast<Verb>(found - kLinkVerbs.begin());
  if (verb == Verb::probe) {
    if (command.size() > kMaxHops * (kTokenSize + 1))
      return error("more than {} proxies in a row", kMaxHops);
    return LinkRequest{verb, std::string(command)};
  }
  auto [token, numbers] =
      verb == Verb::resume ? cut(command, ':') : std::pair(command, std::string_view("0:0"));
  if (!is_token(token)) return error("a link token is {} hex digits", kTokenSize);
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

std::string derive_token(std::string_view first, std::string_view second) {
  return to_hex(sha256(fmt::format("{} {}", first, second))).substr(0, kTokenSize);
}

std::string away_line(std::string_view serial) { return fmt::format("{}\taway\n", serial); }

std::set<std::string> parse_away_lines(std::string_view text) {
  std::set<std::string> serials;
  for (std::string_view line : split(text, '\n')) {
    if (line.ends_with("\taway")) serials.emplace(line.substr(0, line.rfind('\t')));
  }
  return serials;
}

}  // namespace adbproxy
