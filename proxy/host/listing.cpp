#include "proxy/host/listing.h"

#include <algorithm>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/loop/log.h"

namespace adbproxy {
namespace {

Task<Result<std::string>> host_features_of(Upstream& upstream) {
  auto call = co_await upstream.call();
  if (!call) co_return call.error();
  co_return co_await call->query("host:host-features");
}

}  // namespace

bool Listing::answers(const Request& request) {
  std::string_view command = request.command;
  return request.waits() || request.tracks() ||
         (request.kind == Request::Kind::host &&
          (command == "devices" || command == "devices-l" || command == "host-features"));
}

Listing::Answer Listing::answer(const Request& request) {
  std::string_view command = request.command;
  if (command == "host-features") co_return co_await host_features();
  bool tracks = consume(command, "track-");
  if (!request.waits() && command != "devices" && command != "devices-l")
    co_return adb_error("unknown host service");
  if (auto ready = co_await fleet_.wait_until_ready(); !ready) co_return ready.error();
  epoch_ = fleet_.epoch();
  if (request.waits()) co_return co_await wait(request);

  auto style = !who_.link.empty() ? Fleet::Style::for_link : Fleet::Style::full;
  if (command == "devices") style = Fleet::Style::brief;
  Fleet::Listing list = fleet_.listing(who_, style);
  if (!*list) co_return list->error();
  if (tracks) co_return co_await track(style);
  co_return okay_reply(**list);
}

// False once the client has left or spoken, or the one server behind us has gone.
Task<bool> Listing::next_change() {
  Task<bool> change = until(fleet_.changed);
  Task<Status> word = client_.fill(Deadline::never);
  co_await FirstOf(Deadline::never, change, word);
  co_return !word.done() && fleet_.stands(epoch_);
}

// A list is written whole, and only then is the next one taken: a slow reader skips to the newest.
Listing::Answer Listing::track(Fleet::Style style) {
  Fleet::Listing sent;
  for (bool open = true; open;) {
    Fleet::Listing list = fleet_.listing(who_, style);
    if (!*list) {
      log::warn("closing a tracker: {}", list->error().text);
      break;
    }
    if (sent && **sent == **list) {
      sent = list;
      open = co_await next_change();
      continue;
    }
    std::string bytes = sent ? frame(**list) : okay_reply(**list);
    sent = list;
    auto written = co_await client_.write(bytes, Deadline::never);
    open = written && fleet_.stands(epoch_);
  }
  co_return std::string();
}

Listing::Answer Listing::wait(const Request& request) {
  auto wait = parse_wait(request);
  DeviceResolver resolver(fleet_, who_);
  if (wait && !wait->is_over(nullptr)) {
    if (auto held = co_await resolver.find_holder(wait->selector)) co_return *held;
  }
  auto written = co_await client_.write("OKAY", after(kRequestTime));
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

// Those that every upstream has. Our trackers have no proto form.
Listing::Answer Listing::host_features() {
  if (auto ready = co_await fleet_.wait_until_ready(); !ready) co_return ready.error();
  std::vector<Answer> asking;
  for (Upstream& upstream : fleet_.upstreams()) {
    if (!upstream.outage()) asking.push_back(host_features_of(upstream));
  }
  std::vector<std::string> lists;
  auto answers = co_await gather(std::move(asking), after(kLabTime));
  for (const auto& list : answers) {
    if (list) lists.push_back(*list);
  }
  if (lists.empty()) co_return fleet_.outage().value_or(error("no upstream answers in time"));
  std::string common;
  for (std::string_view feature : split(lists.front(), ',')) {
    bool everywhere =
        std::ranges::all_of(lists, [&](const auto& list) { return list_has(list, feature); });
    if (everywhere && feature != "devicetracker_proto_format") append_item(common, ",", feature);
  }
  co_return okay_reply(common);
}

}  // namespace adbproxy
