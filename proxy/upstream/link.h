// The client's end of a link to another adbproxy, for as long as its control connection lasts.
#pragma once

#include <functional>

#include "protocol/link.h"
#include "proxy/upstream/connection.h"

namespace adbproxy {

// Both ends of a link give it up after this long without a ping.
constexpr Duration kLinkSilence = 30s;

class Link {
 public:
  static Task<Result<Link>> open(UpstreamConnection control, std::string token);

  // Makes the requests of `call` the link's own. That also proves that the link stands, and so
  // that a transport id still means the same device.
  void introduce(UpstreamConnection& call) const;

  Task<Status> ping() { return control_.write_frame("ping"); }
  // Hands on the lab's messages, and gives the cause when the link ends.
  Task<Error> follow(std::function<void(const LinkMessage&)> on_message);

 private:
  Link(UpstreamConnection control, std::string token)
      : control_(std::move(control)), token_(std::move(token)) {}

  UpstreamConnection control_;
  std::string token_;
};

}  // namespace adbproxy
