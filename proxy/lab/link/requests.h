// What one adbproxy says to another. adbproxy-protocols(7) describes the exchange.
#pragma once

#include <cstdint>
#include <set>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

// A proxy's reply to a probe is kProbeReply and its abilities, between commas. With the first
// ability, its list depends on who asks, and it tells why a device is missing.
constexpr std::string_view kProbeReply = "1,2";
constexpr std::string_view kOwnListAbility = "list";
constexpr std::string_view kLeaseAbility = "leases";
constexpr std::string_view kCacheAbility = "cache";

// A request from the client's proxy. A stock server answers each with "unknown host service".
struct LinkRequest {
  enum class Verb {
    probe,   // is the way to the adb server clear? `argument` lists the proxies passed so far
    link,    // makes this stream the control stream of the link `argument`
    as,      // the requests that follow act for the link `argument`
    claim,   // makes this stream the waiting stream `argument`
    leases,  // makes this stream the one for the leases of the link `argument`
    survey,  // asks for all devices, holders and waiters

    held,    // as `as`, and only a device that the link holds will do
    open,    // makes this connection carry the new link `argument`, whose streams the caller opens
    join,    // the same, and it is the hub that opens them
    resume,  // makes it carry that link again
  };
  Verb verb;
  std::string argument;
  uint64_t attempt = 0;   // of a resume: it is higher each time
  uint64_t received = 0;  // of a resume: the bytes that the caller has

  std::string text() const;
  // Whether it begins a connection that is to carry a link.
  bool is_greeting() const { return verb >= Verb::open; }
};

// `command` is the text after the host prefix.
Result<LinkRequest> parse_link_request(std::string_view command);

// A frame on the control stream.
struct LinkMessage {
  enum class Verb {
    ping,  // also stands for any message of a later version
    open,  // a stream for `target` waits under `token`
    gone,  // the reverse to `target` was taken by someone else
  };
  Verb verb = Verb::ping;
  std::string target{};
  std::string token{};

  std::string text() const;
};

LinkMessage parse_link_message(std::string_view text);

// A token that only those can make who know both parts.
std::string derive_token(std::string_view first, std::string_view second);

// A hub tells a link which devices are behind a lab that is down, in lines without a transport id.
std::string away_line(std::string_view serial);

std::set<std::string> parse_away_lines(std::string_view text);

// For a proxy that asks on a bare connection for what only a link's streams may.
inline Error upgrade_advice() {
  return error("your adbproxy is older than 0.4.0, which this lab needs; upgrade it");
}

}  // namespace adbproxy
