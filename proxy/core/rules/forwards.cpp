#include "proxy/core/rules/forwards.h"

#include <algorithm>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/request.h"
#include "protocol/socket_spec.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/upstream/connection.h"

namespace adbproxy {
namespace {

constexpr int kFreePortAttempts = 8;

// The address that the client dialled. A client on this host may call either loopback "localhost".
std::vector<Ip> hosts_for(const Ip& client, const Ip& dialled) {
  if (!client.is_loopback()) return {dialled};
  std::vector hosts = {Ip::loopback4()};
  int ipv6 = try_bind(Address(Ip::loopback6(), 0));
  if (ipv6 != EADDRNOTAVAIL && ipv6 != EAFNOSUPPORT) hosts.push_back(Ip::loopback6());
  if (dialled.client() != Ip::loopback4()) hosts.insert(hosts.begin(), dialled);
  return hosts;
}

}  // namespace

Task<Result<std::string>> Forwards::run(RuleCommand command, OwnerPtr owner, Ip dialled,
                                        DevicePtr device, Patience patience) {
  RuleRegistry::Filter is_own = [&](const Rule& rule) { return rule.owner->name == owner->name; };
  if (command.verb == RuleCommand::Verb::list) {
    std::string lines;
    for (const RulePtr& rule : registry_.select(Rule::Kind::forward, is_own)) {
      auto line = fmt::format("{} {} {}\n", rule->device->serial, rule->source, rule->target);
      if (rule->active() && lines.size() + line.size() <= kMaxFrameText) lines += line;
    }
    co_return okay_reply(lines);
  }
  auto lock = co_await registry_.lock(owner->name, patience);
  if (!lock) co_return lock.error();
  if (command.verb != RuleCommand::Verb::add) {
    auto own = registry_.select(Rule::Kind::forward, is_own);
    auto removed = co_await registry_.remove_as_asked(command, own, patience);
    co_return removed ? Result<std::string>("OKAYOKAY") : removed.error();
  }
  if (!is_device_service(command.target)) {
    co_return gate_.refuse(Refusal::policy, owner->name,
                           error("the target '{}' is not on the device", command.target));
  }
  auto rule = registry_.draft(Rule::Kind::forward, owner, device, command);
  if (!rule) co_return rule.error();
  auto reply = co_await add(*rule, command.rebind, dialled);
  if (!reply) registry_.erase(**rule);
  co_return reply;
}

Task<Result<std::string>> Forwards::add(RulePtr rule, bool rebind, Ip dialled) {
  if (auto bound = bind(*rule, dialled); !bound)
    co_return adb_error("cannot bind listener: {}", bound.error().text);
  Address address = rule->listeners.front()->address();
  rule->listener_address = address.text();
  auto rivals = registry_.select(Rule::Kind::forward, [&](const Rule& other) {
    return &other != &*rule && other.owner->name == rule->owner->name &&
           other.source == rule->source;
  });
  RulePtr old = rivals.empty() ? nullptr : rivals.front();
  if (old && !rebind) co_return cannot_rebind();

  // Both rules have the same listener, so a hook must hear of the old one's end first.
  if (old) co_await registry_.hook_remove(*old);
  if (auto added = co_await registry_.hook_add(*rule); !added) {
    if (old) std::ignore = co_await registry_.hook_add(*old);
    co_return added.error();
  }
  if (old) {
    RuleRegistry::log_change(*old, "removed", "rebound");
    rule->place_in_list = old->place_in_list;
    registry_.erase(*old);
  }
  if (auto active = co_await registry_.activate(rule); !active) co_return active.error();
  // One OKAY accepts the request, and one gives its result. adb names the port of a new TCP
  // listener, and of no other.
  if (old || !address.is_tcp()) co_return std::string("OKAYOKAY");
  co_return "OKAY" + okay_reply(std::to_string(address.port()));
}

// Gives the rule its listeners.
Status Forwards::bind(Rule& rule, const Ip& dialled) {
  auto spec = parse_socket_spec(rule.source);
  if (!spec) return spec.error();
  if (spec->kind != SocketSpec::Kind::tcp) {
    if (!rule.owner->address.is_loopback())
      return error("a unix socket would be on adbproxy's host, not on yours; forward a tcp: port");
    auto address = Address::unix_socket(*spec);
    return address ? listen(rule, *address) : address.error();
  }
  if (!spec->is_own_port()) return error("listening on specified hostname currently unsupported");
  // The port that the kernel picks on the first host may be taken on the next.
  for (int attempt = 1;; attempt++) {
    auto bound = bind_port(rule, hosts_for(rule.owner->address, dialled), spec->port);
    if (bound || spec->port != 0 || attempt == kFreePortAttempts) return bound;
  }
}

Status Forwards::bind_port(Rule& rule, const std::vector<Ip>& hosts, uint16_t port) {
  rule.listeners.clear();
  for (const Ip& host : hosts) {
    rule.source = fmt::format("tcp:{}", port);
    if (auto listening = listen(rule, Address(host, port)); !listening) return listening;
    port = rule.listeners.back()->address().port();
  }
  rule.source = fmt::format("tcp:{}", port);
  return reserved_.contains(port) ? error("port {} is kept for --device-ports", port) : Status{};
}

// A unix socket tells nothing of who connects, so it has one client, who gets all its connections.
Status Forwards::listen(Rule& rule, const Address& address) {
  auto can_share = [&](const Rule& other) {
    return other.source == rule.source &&
           (address.is_tcp() || other.owner->name == rule.owner->name);
  };
  for (const RulePtr& other : registry_.select(Rule::Kind::forward, can_share)) {
    for (const auto& listener : other->listeners) {
      if (listener->address().ip() != address.ip()) continue;
      rule.listeners.push_back(listener);
      return {};
    }
  }
  auto opened = Listener::open(address, {});
  if (!opened) return opened.error();
  Listener& listener = *rule.listeners.emplace_back(std::move(*opened));
  listener.on_accept = [this, &listener, client = rule.owner->address](Socket socket,
                                                                       const Ip& peer) {
    accept(listener, listener.address().is_tcp() ? peer : client, std::move(socket));
  };
  return {};
}

void Forwards::accept(const Listener& listener, const Ip& peer, Socket socket) {
  auto admission = gate_.admit(peer);
  if (!admission) return;
  auto rules = registry_.select(Rule::Kind::forward, [&](const Rule& rule) {
    return rule.owner->address == admission->client() && rule.state != Rule::State::adding &&
           std::ranges::any_of(rule.listeners, [&](auto& own) { return own.get() == &listener; });
  });
  if (rules.empty()) {
    Address address = listener.address();
    auto source = address.is_tcp() ? fmt::format("tcp:{}", address.port()) : address.spec();
    gate_.refuse(Refusal::policy, peer.text(),
                 error("the forward {} belongs to another client", source));
    return;
  }
  tasks_.add(connect(*rules.front(), BufferedStream(std::move(socket)), std::move(*admission)));
}

// The connection can outlive its rule.
Task<> Forwards::connect(const Rule& rule, BufferedStream client, Admission admission) {
  DevicePtr device = rule.device;
  std::string target = rule.target;
  admission.open(*rule.owner, device->serial, rule.text());
  // A client may write and leave, and its bytes must still arrive.
  Patience patience(kDeviceTime, [socket = client.stream->socket()] {
    return !socket->hung_up() || socket->peek().size > 0;
  });
  OnEnd on_end = access_.announce(client, *device, target);
  auto stream = co_await access_.open(*rule.owner, device, target, patience);
  if (stream)
    co_return relays_.start(std::move(client), std::move(*stream), std::move(admission), on_end);
  // Tools poll a forward until its target listens, so the device's own "closed" is no news.
  bool is_refused = stream.error().from == Error::From::adb && stream.error().text == "closed";
  bool is_loss = on_end && !is_refused && patience.wanted();
  if (on_end) on_end(is_loss ? stream.error() : Status{});
  if (!stream.error().is_answer()) {
    log::warn("{} on {}: cannot open {}: {}", admission.client().text(), device->serial, target,
              stream.error().text);
  }
  admission.end("not opened: " + stream.error().text);
  // If DeviceAccess::announce() has taken an interest, a failed open must not look like an empty
  // answer.
  if (is_loss) co_return void(client.stream->cut_off(stream.error()));
  relays_.close(std::move(client), std::move(admission));
}

}  // namespace adbproxy
