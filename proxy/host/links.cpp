// The lab's end of links from other proxies.
#include <cstdint>
#include <memory>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/link.h"
#include "protocol/result.h"
#include "proxy/gate/client.h"
#include "proxy/gate/gate.h"
#include "proxy/host/server.h"
#include "proxy/loop/log.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/system.h"
#include "proxy/loop/task.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/net/channel.h"
#include "proxy/rules/registry.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {

constexpr Duration kClaimTime = 10s;

// One proxy's control connection, and the owner of its reverses.
class Links::Link final : public Owner {
 public:
  Link(Links& links, const Client& client, std::string unique_name, BufferedStream connection,
       Admission admitted)
      : Owner(client, std::move(unique_name)),
        control(std::move(connection)),
        admission(std::move(admitted)),
        epoch(links.core_.fleet.epoch()),
        links_(links) {}

  void deliver(const Rule& rule, BufferedStream stream, Admission stream_admission) override {
    links_.tasks_.add(
        links_.offer(*this, rule.target, std::move(stream), std::move(stream_admission)));
  }

  void lost(const Rule& rule) override {
    control.send(frame(LinkMessage{LinkMessage::Verb::gone, rule.target}.text()));
  }

  Channel control;  // it drops what is sent after the link has ended
  Admission admission;
  const uint64_t epoch;

 private:
  Links& links_;
};

Task<Status> Links::open(std::string token, Client client, BufferedStream& control,
                         Admission& admission) {
  if (auto up = co_await core_.fleet.wait_until_ready(); !up) co_return up;
  close(token, "it was opened again");
  std::string number = fmt::format("link {}", ++opened_);
  std::string name = fmt::format("{} ({}{})", client.address.text(),
                                 client.key.empty() ? "" : client.user + ", ", number);
  if (client.key.empty()) client.user = number;
  client.link = token;
  auto link = std::make_shared<Link>(*this, client, name, std::move(control), std::move(admission));
  links_[token] = link;
  log::info("{} connected", link->name);
  link->control.send("OKAY");
  tasks_.add(serve(token, link));
  co_return Status{};
}

Task<> Links::serve(std::string token, std::shared_ptr<Link> link) {
  for (;;) {
    auto message = co_await link->control.read(kLinkSilence);
    if (link->ended) break;
    if (!message || !find(token)) {
      close(token, message ? "our own upstream was lost" : message.error().text);
      break;
    }
    if (!link->control.backed_up()) link->control.send(frame("ping"));
  }
  link->control.close();
}

void Links::close(const std::string& token, std::string_view why) {
  auto entry = links_.extract(token);
  if (!entry) return;
  Link& link = *entry.mapped();
  log::info("{} disconnected: {}", link.name, why);
  link.ended = true;
  link.control.peer().stream->cut_off(error("{}", why));
  core_.rules.sweep();
}

void Links::evict(const Eviction& eviction) {
  for (auto next = links_.begin(); next != links_.end();) {
    const auto& [token, link] = *next++;  // closing one takes it out
    if (eviction.hits(*link, {})) close(std::string(token), eviction.why);
  }
}

// A link from before our upstream's restart knows its devices by ids that now mean others.
Result<OwnerPtr> Links::find(const std::string& token) const {
  auto place = links_.find(token);
  if (place == links_.end() || place->second->epoch != core_.fleet.epoch()) {
    return error("the link is not open");
  }
  return OwnerPtr(place->second);
}

Task<> Links::offer(Link& link, std::string target, BufferedStream stream, Admission admission) {
  std::string token = random_token();
  std::string name = link.name;
  Waiting waiting{std::move(stream), std::move(admission)};
  std::string secret = link.key + token;
  waiting_[secret] = &waiting;
  link.control.send(frame(LinkMessage{LinkMessage::Verb::open, target, token}.text()));
  co_await waiting.claimed.wait(after(kClaimTime));
  if (waiting_.erase(secret) > 0) log::warn("{} did not claim a connection to {}", name, target);
}

Status Links::claim(const std::string& token, BufferedStream& claimant) {
  auto entry = waiting_.extract(token);
  if (!entry) return error("no stream waits for this token");
  Waiting& waiting = *entry.mapped();
  waiting.stream.unread.insert(0, "OKAY");
  core_.relays.start(std::move(claimant), std::move(waiting.stream), std::move(waiting.admission));
  waiting.claimed.notify();
  return {};
}

}  // namespace adbproxy
