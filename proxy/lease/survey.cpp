#include "proxy/lease/survey.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/link.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/fleet/holds.h"
#include "proxy/lease/local_pool.h"
#include "proxy/lease/machine.h"
#include "proxy/lease/store.h"
#include "proxy/upstream/connection.h"
#include "proxy/upstream/devices.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxSurveyRows = 20000;

Task<Result<std::vector<Form>>> ask_for_survey(Upstream& upstream) {
  if (upstream.outage() || !upstream.can(kLeaseAbility)) co_return error("it has no survey");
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
  row.add("status", kStatuses[static_cast<size_t>(hold.kind)])
      .add_number("since", on_calendar(hold.since));
  return row.add(hold.kind == Hold::Kind::leased ? "holder" : "problem", hold.text)
      .add("lease", hold.lease);
}

Form device_fields(Form row, const Device& device) {
  bool booting = device.properties() && device.properties()->is_booting();
  row.add("state", device.state)
      .add("status", device.state != "device" ? ""
                     : booting                ? "booting"
                                              : "free");
  for (const char* key : {"model", "sdk", "abi"})
    row.add(key, value_of(device, key).substr(0, 200));
  row.add("android", value_of(device, "ro.build.version.release").substr(0, 200));
  return row.add("last_user", device.last_used() == 0 ? "" : device.last_user().text())
      .add_number("last_used", device.last_used());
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

void add_own_rows(Survey& survey, const Fleet& fleet, const Leases* leases, Upstream& upstream) {
  auto notes_on = [&](const DeviceKey& key) {
    return leases == nullptr ? Form() : leases->notes_on(key);
  };
  for (const DevicePtr& device : fleet.list()) {
    if (device->upstream != &upstream) continue;
    survey.devices.push_back(row_for(fleet, key_of(*device), upstream.lab(),
                                     device_fields(notes_on(key_of(*device)), *device)));
  }
  for (const auto& [key, hold] : fleet.holds.all()) {
    if (key.first != &upstream || fleet.with_unique_serial(fleet.serial_of(key))) continue;
    survey.devices.push_back(
        row_for(fleet, key, upstream.lab(), notes_on(key).add("state", "away")));
  }
}

}  // namespace

Task<std::string> survey_reply(Fleet& fleet, Leases& leases, PropertyReader& reader) {
  Survey survey = co_await take_survey(fleet, &leases, reader, kLabTime);
  std::string reply = "OKAY";
  for (const auto* rows : {&survey.devices, &survey.waiters}) {
    for (const Form& row : *rows) reply += frame(row.text());
  }
  co_return reply + frame("");
}

Task<Survey> take_survey(Fleet& fleet, Leases* leases, PropertyReader& reader, Duration patience) {
  Deadline deadline = after(patience);
  std::vector<Task<Result<std::vector<Form>>>> asking;
  for (Upstream& upstream : fleet.upstreams()) {
    asking.push_back(ask_for_survey(upstream));
    if (!upstream.outage() && !upstream.can(kLeaseAbility)) reader.read(upstream.devices().list());
  }
  for (Deadline soon = after(patience / 2); reader.has_pending() && !passed(soon);)
    co_await reader.progress.wait(soon);
  auto answers = co_await gather(std::move(asking), deadline);

  Survey survey;
  for (size_t i = 0; i < answers.size(); i++) {
    Upstream& upstream = fleet.upstreams()[i];
    answers[i] ? add_rows_of(survey, fleet, upstream, *answers[i])
               : add_own_rows(survey, fleet, leases, upstream);
  }
  for (Form& row : survey.devices) {
    // A lab behind us may end it sooner than we do.
    const Lease* lease = leases == nullptr ? nullptr : leases->find(row.get("lease"));
    int64_t ours = lease == nullptr ? 0 : on_calendar(lease->expires);
    if (ours != 0 && (row.number("expires") == 0 || ours < row.number("expires")))
      row.fields.emplace(row.fields.begin(), "expires", std::to_string(ours));
  }
  // If there are only labs behind us, those have named our waiters.
  if (leases == nullptr || std::ranges::all_of(fleet.upstreams(), &Upstream::was_proxy))
    co_return survey;
  for (const Lease* lease : leases->in_state(Lease::State::waiting)) {
    survey.waiters.emplace_back()
        .add("holder", lease->holder_text())
        .add("want", lease->request.wants_text())
        .add("n", std::to_string(lease->request.count))
        .add_number("since", on_calendar(lease->request.since));
  }
  co_return survey;
}

}  // namespace adbproxy
