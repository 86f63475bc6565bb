#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/text.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/net/address.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/messages.h"
#include "tests/unit/lease_world.h"

namespace adbproxy::simulation {

// One lab, and holders that speak to its machine directly.
class Bench {
 public:
  explicit Bench(std::vector<Phone> phones, LocalPool::AfterLease after_lease = {}) {
    host.phones = std::move(phones);
    host.resets = after_lease == LocalPool::AfterLease::reset;
    host.process = std::make_shared<Process>(host);
  }

  void ask(const std::string& name, LeaseRequest request = {}, const std::string& key = {}) {
    request.token = name;
    if (request.name.empty()) request.name = name;
    request.since = ++world.now;
    request.alone = true;
    Client holder{.address = Ip::loopback4(), .link = name, .key = key};
    connections[name] = host.process->connect(
        [this](const std::string& token, const LeaseStatus& status) { news[token] = status; });
    ids[name] = (*host.process->ask(connections[name], holder, request))->id;
  }
  void release(const std::string& name) { host.process->end(*host.process->find(ids[name]), {}); }

  void unplug(std::set<std::string> serials) {
    host.process->pool->unplugged = std::move(serials);
    host.process->pool->is_stale = true;
  }

  // Its serials, or else its news, after a while.
  std::string outcome(const std::string& name, Millis wait = 20'000) {
    for (Millis end = world.now + wait; world.now < end; world.now += 500) host.process->step();
    std::string serials;
    for (const std::string& serial : news[name].serials) append_item(serials, " ", serial);
    return news[name].state == LeaseStatus::State::held ? serials : news[name].text;
  }

  World world{1};
  Host host{world, "lab"};
  std::map<std::string, std::string> ids;
  std::map<std::string, uint64_t> connections;
  std::map<std::string, LeaseStatus> news;
};

}  // namespace adbproxy::simulation
