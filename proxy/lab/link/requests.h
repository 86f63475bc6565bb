// What one adbproxy says to another. adbproxy-protocols(7) describes the exchange.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

constexpr std::string_view kLinkVersion = "1";
// With it, all of those connections are streams of one that can be resumed.
constexpr std::string_view kResumableVersion = "2";
constexpr size_t kTokenSize = 32;

// What a proxy can do beyond version 1. It lists these with the versions, in its reply to a probe.
// With the first, its list depends on who asks, and it tells why a device is missing.
constexpr std::string_view kOwnListAbility = "list";
constexpr std::string_view kLeaseAbility = "leases";
constexpr std::string_view kCacheAbility = "cache";

// Not an ability: over half of its connections are in use, so keep few of them ready.
constexpr std::string_view kCrowded = "crowded";

bool is_token(std::string_view text);

// A request from the client's proxy. A stock server answers each with "unknown host service".
struct LinkRequest {
  enum class Verb {
    probe,   // is the way to the adb server clear? `argument` lists the proxies passed so far
    link,    // makes this connection the control connection of the link `argument`
    as,      // the requests that follow act for the link `argument`
    claim,   // makes this connection the waiting stream `argument`
    leases,  // makes this connection the one for the leases of the link `argument`
    survey,  // asks for all devices, holders and waiters
    // Those of version 2.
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
};

// `command` is the text after the host prefix.
Result<LinkRequest> parse_link_request(std::string_view command);

// A frame on the control connection.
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

}  // namespace adbproxy
