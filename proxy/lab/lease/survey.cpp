#include "proxy/lab/lease/survey.h"

#include <algorithm>
#include <array>
#include <cstdint>
#include <set>
#include <string_view>
#include <tuple>
#include <utility>

#include "protocol/frame.h"
#include "protocol/result.h"
#include "protocol/text.h"
#include "proxy/core/upstream/connection.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/holds.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/pool_state.h"
#include "proxy/lab/lease/store.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxSurveyRows = 20000;
constexpr std::string_view kMissing = "missing";

bool has_survey(const LabUpstream& upstream) {
  return !upstream.outage() && upstream.can(kLeaseAbility);
}

// Up to an empty frame.
Task<Status> read_rows(UpstreamConnection& call, std::vector<Form>& rows) {
  for (size_t bytes = 0; bytes < kMaxSurveyRows * 500 && rows.size() < kMaxSurveyRows;) {
    auto text = co_await call.read_text(after(kServerTime));
    if (!text) co_return text.error();
    if (text->empty()) break;
    bytes += text->size();
    rows.push_back(Form::parse(*text));
  }
  co_return Status{};
}

Task<Result<std::vector<Form>>> ask_for_survey(LabUpstream& upstream) {
  if (!has_survey(upstream)) co_return error("it has no survey");
  auto call = co_await upstream.call();
  if (!call) co_return call.error();
  LinkRequest request{LinkRequest::Verb::survey, upstream.link().token()};
  if (auto asked = co_await call->ask(request.text()); !asked) co_return asked.error();
  std::vector<Form> rows;
  if (auto read = co_await read_rows(*call, rows); !read) co_return read.error();
  // The missing devices come next. A lab before 0.4.0 closes instead, which is no failure.
  std::ignore = co_await read_rows(*call, rows);
  co_return rows;
}

std::string frames_of(const std::vector<Form>& rows) {
  std::string frames;
  for (const Form& row : rows) frames += frame(row.text());
  return frames;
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
  bool booting = properties_of(device) && properties_of(device)->is_booting();
  row.add("state", device.state)
      .add("status", device.state != "device" ? ""
                     : booting                ? "booting"
                                              : "free");
  row.add("usb", device.path);
  for (const char* key : {"model", "sdk", "abi"})
    row.add(key, value_of(device, key).substr(0, 200));
  row.add("android", value_of(device, "ro.build.version.release").substr(0, 200));
  return row.add("last_user", notes_of(device).last_used == 0 ? "" : notes_of(device).last_user)
      .add_number("last_used", notes_of(device).last_used);
}

Form missing_fields(const PoolEntry& entry) {
  Form row;
  row.add("status", kMissing).add_number("since", on_calendar(entry.unlisted_since));
  row.add("usb", entry.usb).add("model", entry.model);
  return row.add("labels", entry.labels.names).add("comment", entry.labels.comment);
}

// The first value of a key counts, so what we know ourselves goes in front.
Form row_for(const Fleet& fleet, const DeviceKey& key, std::string_view lab, const Form& known) {
  const Hold* hold = fleet.holds.find(key);
  Form row = hold == nullptr || known.get("status") == kMissing ? Form() : hold_fields(*hold);
  row.add("serial", fleet.serial_of(key)).add("lab", lab);
  for (const auto& [name, value] : known.fields) {
    if (row.get(name).empty() && name != "lease") row.add(name, value);
  }
  return row;
}

void add_rows_of(Survey& survey, const Fleet& fleet, LabUpstream& upstream,
                 const std::vector<Form>& rows) {
  for (const Form& row : rows) {
    std::string lab = upstream.lab();
    if (!row.get("lab").empty()) append_item(lab, "/", row.get("lab"));
    if (!row.get("serial").empty()) {
      auto& list = row.get("status") == kMissing ? survey.missing : survey.devices;
      list.push_back(row_for(fleet, {&upstream, row.get("serial")}, lab, row));
      continue;
    }
    Form& waiter = survey.waiters.emplace_back().add("lab", lab);
    for (const char* key : {"holder", "want", "n", "since"}) waiter.add(key, row.get(key));
  }
}

void add_own_rows(Survey& survey, const Fleet& fleet, const Leases* leases, LabUpstream& upstream) {
  auto notes_on = [&](const DeviceKey& key) {
    return leases == nullptr ? Form() : leases->notes_on(key);
  };
  for (const DevicePtr& device : fleet.list()) {
    if (device->upstream != &upstream) continue;
    survey.devices.push_back(row_for(fleet, key_of(*device), upstream.lab(),
                                     device_fields(notes_on(key_of(*device)), *device)));
  }
  std::set<DeviceKey> missing;
  for (const auto* entry :
       leases == nullptr ? std::vector<const PoolEntry*>() : leases->pool_of(upstream).missing()) {
    DeviceKey key(&upstream, entry->serial);
    missing.insert(key);
    survey.missing.push_back(row_for(fleet, key, upstream.lab(), missing_fields(*entry)));
  }
  for (const auto& [key, hold] : fleet.holds.all()) {
    if (key.first != &upstream || missing.contains(key)) continue;
    if (fleet.with_unique_serial(fleet.serial_of(key))) continue;
    survey.devices.push_back(
        row_for(fleet, key, upstream.lab(), notes_on(key).add("state", "away")));
  }
}

// A lab behind us may end a lease sooner than we do.
void add_lease_ends(Survey& survey, Leases& leases) {
  for (Form& row : survey.devices) {
    const Lease* lease = leases.find(row.get("lease"));
    int64_t ours = lease == nullptr ? 0 : on_calendar(lease->ends());
    if (ours != 0 && (row.number("expires") == 0 || ours < row.number("expires")))
      row.fields.emplace(row.fields.begin(), "expires", std::to_string(ours));
  }
}

void add_own_waiters(Survey& survey, Leases& leases) {
  auto is_lab = [&](const LeaseSource* each) { return each != &leases.pool_of(*each->upstream); };
  for (const Lease* lease : leases.in_state(Lease::State::waiting)) {
    // The labs behind us have named those who wait only there.
    if (!lease->asked.empty() && std::ranges::all_of(lease->asked, is_lab)) continue;
    survey.waiters.emplace_back()
        .add("holder", lease->holder_text())
        .add("want", lease->request.wants_text())
        .add("n", std::to_string(lease->request.count))
        .add_number("since", on_calendar(lease->request.since));
  }
}

}  // namespace

Task<std::string> survey_reply(Fleet& fleet, Leases& leases, PropertyReader& reader) {
  Survey survey = co_await take_survey(fleet, &leases, reader, kLabTime);
  // A release before 0.4.0 reads up to the first empty frame, and so lists no missing device.
  co_return "OKAY" + frames_of(survey.devices) + frames_of(survey.waiters) + frame("") +
      frames_of(survey.missing) + frame("");
}

Task<Survey> take_survey(Fleet& fleet, Leases* leases, PropertyReader& reader, Duration patience) {
  Deadline deadline = after(patience);
  std::vector<Task<Result<std::vector<Form>>>> asking;
  for (LabUpstream& upstream : fleet.upstreams()) {
    asking.push_back(ask_for_survey(upstream));
    if (!upstream.outage() && !upstream.can(kLeaseAbility)) reader.read(upstream.devices().list());
  }
  for (Deadline soon = after(patience / 2); reader.has_pending() && !passed(soon);)
    co_await reader.progress.wait(soon);
  auto answers = co_await gather(std::move(asking), deadline);

  Survey survey;
  for (size_t i = 0; i < answers.size(); i++) {
    LabUpstream& upstream = fleet.upstreams()[i];
    if (!answers[i] && has_survey(upstream)) survey.silent_labs.push_back(upstream.name());
    answers[i] ? add_rows_of(survey, fleet, upstream, *answers[i])
               : add_own_rows(survey, fleet, leases, upstream);
  }
  if (leases != nullptr) {
    add_lease_ends(survey, *leases);
    add_own_waiters(survey, *leases);
  }
  co_return survey;
}

}  // namespace adbproxy
