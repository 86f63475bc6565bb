#include "proxy/lease/survey.h"

#include <algorithm>

namespace adbproxy {
namespace {

constexpr size_t kMaxSurveyRows = 20000;

Task<Result<std::vector<Form>>> ask_for_survey(Upstream& upstream) {
  auto call = co_await upstream.call();
  if (!call) co_return call.error();
  LinkRequest request{LinkRequest::Verb::survey, upstream.link_token()};
  if (auto asked = co_await call->ask(request.text()); !asked) co_return asked.error();
  std::vector<Form> rows;
  for (size_t bytes = 0; rows.size() < kMaxSurveyRows && bytes < kMaxSurveyRows * 500;) {
    auto text = co_await call->read_text(after(kServerTime));
    if (!text) co_return text.error();
    if (text->empty()) break;
    bytes += text->size();
    rows.push_back(Form::parse(*text));
  }
  co_return rows;
}

Form hold_fields(const Hold& hold) {
  constexpr std::array kStatuses = {"leased", "resetting", "set aside"};
  Form row;
  row.add("status", kStatuses[static_cast<size_t>(hold.kind)]).add_number("since", hold.since);
  return row.add(hold.kind == Hold::Kind::leased ? "holder" : "problem", hold.text)
      .add("lease", hold.lease);
}

Form device_fields(const Device& device) {
  Form row;
  bool booting = device.properties && device.properties->is_booting();
  row.add("state", device.state)
      .add("status", device.state != "device" ? ""
                     : booting                ? "booting"
                                              : "free");
  for (const char* key : {"model", "sdk", "abi"})
    row.add(key, value_of(device, key).substr(0, 200));
  row.add("android", value_of(device, "ro.build.version.release").substr(0, 200));
  return row.add("last_user", device.last_used == 0 ? "" : device.last_user.text())
      .add_number("last_used", device.last_used);
}

// The first value of a key counts, so what we know ourselves goes in front.
Form row_for(const Fleet& fleet, const DeviceKey& key, std::string_view lab, const Form& known) {
  const Hold* hold = fleet.holds.find(key);
  Form row = hold == nullptr ? Form() : hold_fields(*hold);
  row.add("serial", fleet.serial_of(key)).add("lab", lab);
  for (const auto& [name, value] : known.fields) {
    if (row.get(name).empty() && name != "lease") row.add(name, value);
  }
  return row;
}

void add_rows_of(Survey& survey, const Fleet& fleet, Upstream& upstream,
                 const std::vector<Form>& rows) {
  for (const Form& row : rows) {
    std::string lab = upstream.lab();
    if (!row.get("lab").empty()) append_item(lab, "/", row.get("lab"));
    if (!row.get("serial").empty()) {
      survey.devices.push_back(row_for(fleet, {&upstream, row.get("serial")}, lab, row));
      continue;
    }
    Form& waiter = survey.waiters.emplace_back().add("lab", lab);
    for (const char* key : {"holder", "want", "n", "since"}) waiter.add(key, row.get(key));
  }
}

void add_own_rows(Survey& survey, const Fleet& fleet, Upstream& upstream) {
  for (const DevicePtr& device : fleet.list()) {
    if (device->upstream != &upstream) continue;
    survey.devices.push_back(
        row_for(fleet, key_of(*device), upstream.lab(), device_fields(*device)));
  }
  for (const auto& [key, hold] : fleet.holds.all()) {
    if (key.first != &upstream || fleet.with_unique_serial(fleet.serial_of(key))) continue;
    survey.devices.push_back(row_for(fleet, key, upstream.lab(), Form().add("state", "away")));
  }
}

}  // namespace

Task<Survey> take_survey(Fleet& fleet, Leases* leases, PropertyReader& reader, Duration patience) {
  Deadline deadline = after(patience);
  std::map<Upstream*, Task<Result<std::vector<Form>>>> asking;
  for (Upstream& upstream : fleet.upstreams()) {
    if (upstream.outage()) continue;
    if (upstream.can(kLeaseAbility)) {
      asking[&upstream] = ask_for_survey(upstream);
    } else {
      reader.read(upstream.devices().list());
    }
  }
  for (Deadline soon = after(patience / 2); reader.has_pending() && !passed(soon);)
    co_await reader.progress.wait(soon);
  for (auto& entry : asking) {
    auto& task = entry.second;
    co_await FirstOf(deadline, task);
  }

  Survey survey;
  for (Upstream& upstream : fleet.upstreams()) {
    auto task = asking.find(&upstream);
    auto rows = task != asking.end() && task->second.done() ? task->second.result() : error("none");
    rows ? add_rows_of(survey, fleet, upstream, *rows) : add_own_rows(survey, fleet, upstream);
  }
  for (const Lease* lease :
       leases == nullptr ? std::vector<Lease*>() : leases->in_state(Lease::State::waiting)) {
    if (!lease->verdicts.contains(nullptr)) continue;  // the labs have named it
    survey.waiters.emplace_back()
        .add("holder", lease->holder_text())
        .add("want", lease->ask.wants_text())
        .add("n", std::to_string(lease->ask.count))
        .add_number("since", lease->asked);
  }
  co_return survey;
}

}  // namespace adbproxy
