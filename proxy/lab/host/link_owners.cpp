#include "proxy/lab/host/link_owners.h"

#include <set>
#include <utility>

#include "protocol/frame.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/socket.h"
#include "proxy/lab/fleet/outages.h"
#include "proxy/lab/fleet/receipts.h"
#include "proxy/lab/link/channel.h"
#include "proxy/lab/link/last_bytes.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/link_session.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

constexpr Duration kClaimTime = 10s;

// One proxy's control stream, and the owner of its reverses.
class LinkOwners::LinkOwner final : public Owner, public std::enable_shared_from_this<LinkOwner> {
 public:
  LinkOwner(LinkOwners& links, const Client& client, std::string unique_name,
            BufferedStream connection, Admission admitted)
      : Owner(client, std::move(unique_name)),
        control(std::move(connection)),
        admission(std::move(admitted)),
        epoch(links.parts_.fleet.epoch()),
        links_(links) {}

  void deliver(const Rule& rule, BufferedStream stream, Admission stream_admission) override {
    if (Status room = stream_admission.take_share(*this, rule.device->serial); !room)
      return void(
          stream.stream->cut_off(links_.parts_.gate.refuse(Refusal::limit, name, room.error())));
    if (Socket* from_server = stream.stream->socket()) {
      const Outages& outages = links_.parts_.fleet.outages;
      if (from_server->local_address().is_tcp()) stream.add_layer<LastBytesLayer>();
      if (outages.awaits(*rule.device)) confirm_end(outages, stream, rule.device);
    }
    links_.tasks_.add(links_.offer(shared_from_this(), rule.target, rule.device->id,
                                   std::move(stream), std::move(stream_admission)));
  }

  void lost(const Rule& rule) override {
    control.send(frame(LinkMessage{LinkMessage::Verb::gone, rule.target}.text()));
  }

  Channel control;  // it drops what is sent after the link has ended
  Admission admission;
  const uint64_t epoch;

 private:
  LinkOwners& links_;
};

Task<Status> LinkOwners::open(std::string token, Client client, BufferedStream& control,
                              Admission& admission) {
  if (auto up = co_await parts_.fleet.wait_until_ready(); !up) co_return up;
  close(token, error("it was opened again"));
  std::string number = fmt::format("link {}", ++opened_);
  std::string name = fmt::format("{} ({}{})", client.address.text(),
                                 client.key.empty() ? "" : client.user + ", ", number);
  if (client.key.empty()) client.user = number;
  client.link = token;
  auto link =
      std::make_shared<LinkOwner>(*this, client, name, std::move(control), std::move(admission));
  links_[token] = link;
  log::info("{} connected", link->name);
  link->control.send("OKAY");
  tasks_.add(serve(token, link));
  co_return Status{};
}

Task<> LinkOwners::serve(std::string token, std::shared_ptr<LinkOwner> link) {
  for (;;) {
    auto message = co_await link->control.read(kLinkSilence);
    if (link->ended) break;
    if (!message || !find(token)) {
      close(token, message ? parts_.fleet.first().session().loss() : message.error());
      break;
    }
    if (!link->control.backed_up()) link->control.send(frame("ping"));
  }
  link->control.close();
}

void LinkOwners::close(const std::string& token, const Error& cause) {
  auto entry = links_.extract(token);
  if (!entry) return;
  LinkOwner& link = *entry.mapped();
  log::info("{} disconnected: {}", link.name, cause.text);
  link.ended = true;
  link.control.peer().stream->cut_off(cause);
  parts_.rules.sweep();
}

void LinkOwners::evict(const Eviction& eviction) {
  for (auto next = links_.begin(); next != links_.end();) {
    const auto& [token, link] = *next++;  // closing one takes it out
    if (eviction.hits(*link, {})) close(std::string(token), error("{}", eviction.why));
  }
}

void LinkOwners::close_those_without_reverses(const Error& cause) {
  std::set<const Owner*> spared;
  for (const RulePtr& rule : parts_.rules.select(Rule::Kind::reverse)) spared.insert(&*rule->owner);
  for (auto next = links_.begin(); next != links_.end();) {
    const auto& [token, link] = *next++;
    if (!spared.contains(&*link)) close(std::string(token), cause);
  }
}

// A link from before our upstream's restart knows its devices by ids that now mean others.
Result<OwnerPtr> LinkOwners::find(const std::string& token) const {
  auto place = links_.find(token);
  if (place == links_.end() || place->second->epoch != parts_.fleet.epoch()) {
    return error("the link is not open");
  }
  return OwnerPtr(place->second);
}

Task<> LinkOwners::offer(std::shared_ptr<LinkOwner> link, std::string target, JobId job,
                         BufferedStream stream, Admission admission) {
  std::string token = random_token();
  Waiting waiting{std::move(stream), std::move(admission), job};
  std::string secret = link->key + token;
  waiting_[secret] = &waiting;
  ScopeExit withdraw([&] { waiting_.erase(secret); });
  link->control.send(frame(LinkMessage{LinkMessage::Verb::open, target, token}.text()));
  for (Duration time = kClaimTime; waiting_.contains(secret); time = 1s) {
    co_await waiting.claimed.wait(after(time));
    if (link->ended || !link->control.peer().stream->is_delayed()) break;
  }
  if (waiting_.contains(secret))
    log::warn("{} did not claim a connection to {}", link->name, target);
}

Status LinkOwners::claim(const std::string& token, BufferedStream& claimant) {
  auto entry = waiting_.extract(token);
  if (!entry) return error("no stream waits for this token");
  Waiting& waiting = *entry.mapped();
  Link::assign(*claimant.stream, waiting.job);
  waiting.stream.unread.insert(0, "OKAY");
  parts_.relays.start(std::move(claimant), std::move(waiting.stream), std::move(waiting.admission));
  waiting.claimed.notify();
  return {};
}

}  // namespace adbproxy
