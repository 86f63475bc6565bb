#include "proxy/lab/link/link_table.h"

#include "protocol/frame.h"
#include "proxy/core/loop/log.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {

constexpr size_t kMaxLostLinks = 1024;

static void hand_over(BufferedStream& connection, Link& link) {
  connection.stream->send(okay_reply(std::to_string(link.received())));  // a new one has room
  link.attach(std::move(connection));
}

LinkTable::~LinkTable() {
  for (auto& [name, entry] : entries_) entry.link->end(restart_);
}

Status LinkTable::add(LinkPtr link, const Client& client, const LinkRequest& request,
                      BufferedStream& connection, Admission& admission) {
  std::string name = client.key + request.argument;
  if (entries_.contains(name)) return error("another link has this token");
  // A lab's key comes from a flag, so no change to the keys file concerns it.
  Client evictable =
      request.verb == LinkRequest::Verb::join ? Client{client.address, client.user} : client;
  entries_.emplace(name, Entry{link, evictable, std::move(admission)});
  hand_over(connection, *link);
  tasks_.add(forget_at_end(name));
  return {};
}

Status LinkTable::resume(const Client& client, const LinkRequest& request,
                         BufferedStream& connection) {
  std::string name = client.key + request.argument;
  auto place = entries_.find(name);
  if (place == entries_.end() || place->second.link->state() == Link::State::ended)
    return error("{}{}", kUnknownLink, cause_text(cause_of_end(name)));
  Entry& entry = place->second;
  // An attempt that the network has held up can come after a later one.
  if (request.attempt <= entry.attempt) return error("a later attempt has resumed this link");
  entry.attempt = request.attempt;
  entry.link->detach();
  if (Status resumed = entry.link->resume(request.received); !resumed) return resumed;
  hand_over(connection, *entry.link);
  return {};
}

void LinkTable::evict(const Eviction& eviction) {
  for (auto& [name, entry] : entries_) {
    if (eviction.hits(entry.client, {})) entry.link->end(error("{}", eviction.why));
  }
}

Task<> LinkTable::forget_at_end(std::string name) {
  Entry& entry = entries_.at(name);
  while (entry.link->state() != Link::State::ended) co_await entry.link->changed.wait();
  Error cause = *entry.link->trouble();
  if (cause.kind == Error::Kind::link_lost) {
    log::warn("lost the link of {}: {}", entry.client.text(), cause.text);
    lost_.emplace_front(name, cause);
    if (lost_.size() > kMaxLostLinks) lost_.pop_back();
  }
  entry.admission.end(cause.text);
  entries_.erase(name);
}

// A caller that slept has missed its link's end, and must not take that for our restart.
Error LinkTable::cause_of_end(const std::string& name) const {
  if (entries_.contains(name)) return *entries_.at(name).link->trouble();
  for (const auto& [each, cause] : lost_) {
    if (each == name) return cause;
  }
  return restart_;
}

}  // namespace adbproxy
