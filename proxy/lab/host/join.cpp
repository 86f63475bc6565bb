#include "proxy/lab/host/join.h"

#include <utility>

#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/host.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/common/names.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_caller.h"

namespace adbproxy {
namespace {

std::string refusal_text(const Error& cause, const std::string& own_fingerprint) {
  if (cause.kind != Error::Kind::unlisted_key) return cause.text;
  std::string name = lowercase(cut(host_name(), '.').first);
  return fmt::format("it does not know this lab. Ask its owner to add: --lab '{}=#{}'", name,
                     own_fingerprint);
}

// Gives the cause of the link's end.
Task<Error> join_once(LabServer& server, const Host& host, Dialer& dialer, const Destination& hub) {
  // The hub's address is known only after the dial.
  Link::OnStream welcome = [&](StreamPtr stream) {
    Ip address = host.current_ip().value_or(Ip{});
    server.welcome_streams({address, "hub " + hub.spec.name, {}, key_of_hub(hub)})(
        std::move(stream));
  };
  LinkCaller caller(dialer, welcome, server.restart());
  Link& link = *caller.link();
  bool is_joined = false;
  for (bool is_away = false; link.state() != Link::State::ended; co_await link.changed.wait()) {
    if (!is_joined && caller.was_accepted()) log::info("joined the hub {}", hub.address);
    if (!is_away && link.trouble())
      log::warn("the hub {} is away: {}", hub.address, link.trouble()->text);
    if (is_away && !link.trouble()) log::info("the hub {} is back", hub.address);
    is_joined = caller.was_accepted();
    is_away = link.trouble().has_value();
  }
  if (is_joined) log::warn("lost the hub {}: {}", hub.address, link.trouble()->text);
  co_return is_joined ? Error{} : *link.trouble();
}

}  // namespace

std::string key_of_hub(const Destination& hub) {
  return hub.fingerprint.substr(0, kLeastFingerprint);
}

Task<> stay_joined(LabServer& server, Destination hub, std::string own_fingerprint) {
  Host host(hub.spec);
  Dialer dialer(hub, host);
  std::string said;
  for (;;) {
    Error refusal = co_await join_once(server, host, dialer, hub);
    if (!refusal.text.empty() && refusal.text != said)
      log::warn("cannot join the hub {}: {}", hub.address, refusal_text(refusal, own_fingerprint));
    said = refusal.text;
    Duration pause = refusal.text.empty() ? 100ms : refusal.is_answer() ? 3s : 1s;
    co_await sleep_for(around(pause));
  }
}

}  // namespace adbproxy
