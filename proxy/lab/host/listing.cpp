#include "proxy/lab/host/listing.h"

#include <algorithm>
#include <cstdint>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/list_answers.h"
#include "proxy/lab/fleet/resolver.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/link_session.h"

namespace adbproxy {
namespace {

using LastWords = Task<Result<std::string>>;

Task<std::vector<Result<std::string>>> ask_for_features(Fleet& fleet) {
  std::vector<LastWords> asking;
  for (LabUpstream& upstream : fleet.upstreams()) {
    if (!upstream.outage()) asking.push_back(upstream.query("host:host-features"));
  }
  auto lists = co_await gather(std::move(asking), after(kLabTime));
  std::erase_if(lists, [](const auto& list) { return !list; });
  co_return lists;
}

// Those that every upstream has. Our trackers have no proto form.
LastWords host_features(Fleet& fleet, const Client& who) {
  Deadline deadline = after(fleet.holds.is_confined(who) ? kOutageTime : 0ms);
  auto lists = co_await ask_for_features(fleet);
  for (Backoff backoff(50ms, 1s); lists.empty() && !passed(deadline);) {
    co_await backoff.pause();
    lists = co_await ask_for_features(fleet);
  }
  if (lists.empty()) co_return fleet.outage().value_or(error("no upstream answers in time"));
  std::string common;
  for (std::string_view feature : split(*lists.front(), ',')) {
    bool everywhere =
        std::ranges::all_of(lists, [&](const auto& list) { return list_has(*list, feature); });
    if (everywhere && feature != "devicetracker_proto_format") append_item(common, ",", feature);
  }
  co_return okay_reply(common);
}

// A client that follows the list until it leaves or speaks, or the one server behind us goes.
struct Follower {
  Task<bool> next_change() const {
    Task<bool> change = until(fleet.holds.changes_for(who));
    Task<Status> word = socket.fill(Deadline::never);
    co_await FirstOf(Deadline::never, change, word);
    co_return !word.done() && fleet.stands(epoch);
  }

  // A list is written whole, and only then is the next one taken: a slow reader skips to the
  // newest.
  LastWords track(Fleet::Style style) const {
    Fleet::Listing sent;
    for (bool open = true; open;) {
      Fleet::Listing list = fleet.listing(who, style);
      if (!*list) {
        log::warn("closing a tracker: {}", list->error().text);
        break;
      }
      Fleet::Listing before = std::exchange(sent, list);
      if (before && **before == **list) {
        open = co_await next_change();
        continue;
      }
      fleet.outages.note_list_use();
      std::string bytes = before ? frame(**list) : okay_reply(**list);
      auto written = co_await socket.write(bytes, Deadline::never);
      open = written && fleet.stands(epoch);
    }
    co_return std::string();
  }

  LastWords wait(const Request& request) const {
    auto wait = parse_wait(request);
    DeviceResolver resolver(fleet, who);
    if (wait && !wait->is_over(nullptr)) {
      if (auto held = co_await resolver.find_holder(wait->selector)) co_return *held;
    }
    auto written = co_await socket.write("OKAY", after(kRequestTime));
    if (!wait) co_return wait.error();
    DevicePtr before;
    for (bool open = static_cast<bool>(written); open; open = co_await next_change()) {
      auto found = resolver.select(wait->selector);
      if (!found && found.error().is_answer()) co_return found.error();
      DevicePtr device = found && *found && (*found)->online() ? *found : nullptr;
      bool went = before && before->gone();  // and may be back already
      if (wait->is_over(device.get()) || (went && wait->is_over(nullptr)))
        co_return std::string("OKAY");
      if (!found) co_return found.error();
      before = device;
    }
    co_return std::string();
  }

  Fleet& fleet;
  const Client& who;
  BufferedStream& socket;
  uint64_t epoch = fleet.epoch();
};

}  // namespace

LastWords answer_from_list(Fleet& fleet, const Client& who, BufferedStream& socket,
                           const Request& request) {
  if (auto ready = co_await fleet.wait_until_ready(); !ready) co_return ready.error();
  if (request.command == "host-features") co_return co_await host_features(fleet, who);
  Follower follower{fleet, who, socket};
  if (request.waits()) co_return co_await follower.wait(request);

  std::string_view command = request.command;
  bool tracks = consume(command, "track-");
  if (command != "devices" && command != "devices-l") co_return adb_error("unknown host service");
  auto style = who.link.empty() ? Fleet::Style::full : Fleet::Style::for_link;
  if (command == "devices") style = Fleet::Style::brief;
  Fleet::Listing list = fleet.listing(who, style);
  if (!*list) co_return list->error();
  if (tracks) co_return co_await follower.track(style);
  fleet.outages.note_list_use();
  co_return okay_reply(**list);
}

}  // namespace adbproxy
