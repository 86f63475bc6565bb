#include "proxy/lab/lease/survey.h"

#include <algorithm>
#include <cstdint>
#include <map>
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
#include "proxy/lab/lease/pool_status.h"
#include "proxy/lab/lease/store.h"
#include "proxy/lab/link/lab_upstream.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

using Trouble = DeviceStatus::Trouble;

constexpr size_t kMaxSurveyRows = 20000;
constexpr size_t kMaxValue = 200;
constexpr size_t kUsersShown = 4;
constexpr int64_t kSameMoment = 2000;  // by two hosts' clocks

// What a lab has sent.
struct Answer {
  std::vector<Form> rows;  // of devices, and without a serial of waiters
  std::vector<Form> labs;  // without a name, of that lab itself
};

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

Task<Result<Answer>> ask_for_survey(LabUpstream& upstream) {
  if (!has_survey(upstream)) co_return error("it has no survey");
  auto call = co_await upstream.call();
  if (!call) co_return call.error();
  LinkRequest request{LinkRequest::Verb::survey, upstream.link().token()};
  if (auto asked = co_await call->ask(request.text()); !asked) co_return asked.error();
  Answer answer;
  if (auto read = co_await read_rows(*call, answer.rows); !read) co_return read.error();
  if (auto missing = co_await read_rows(*call, answer.rows); !missing) co_return missing.error();
  // The labs come last. 0.4.0 closes instead, which is no failure.
  std::ignore = co_await read_rows(*call, answer.labs);
  co_return answer;
}

std::string path_of(const LabUpstream& upstream, std::string_view behind) {
  std::string path = upstream.lab();
  if (!behind.empty()) append_item(path, "/", behind);
  return path;
}

void add_hold(DeviceStatus& status, const Hold& hold) {
  if (hold.kind != Hold::Kind::set_aside) {
    status.stage = hold.kind == Hold::Kind::leased ? DeviceStatus::Stage::leased
                                                   : DeviceStatus::Stage::resetting;
    status.holder = hold.text;
    status.lease = hold.lease;
    status.since = on_calendar(hold.since);
  } else if (status.trouble != Trouble::missing) {
    status.trouble = Trouble::set_aside;
    status.problem = hold.text;
    status.trouble_since = on_calendar(hold.since);
  }
}

void add_entry(DeviceRow& row, const Fleet& fleet, const LabUpstream& upstream,
               const PoolEntry& entry) {
  row.status = status_of(entry);
  if (row.status.trouble == Trouble::missing && row.status.trouble_since == 0)
    row.status.trouble_since = on_calendar(entry.unlisted_since);
  row.usb = entry.usb;
  row.model = entry.model;
  row.labels = entry.labels.names;
  row.comment = entry.labels.comment;
  row.phone = entry.serial;
  for (const PoolEntry* twin : entry.twins) {
    append_item(row.same_as, ",", fleet.serial_of({&upstream, twin->serial}));
    row.phone = std::min(row.phone, twin->serial);
  }
}

void add_last_use(DeviceRow& row, const Device& device) {
  const DeviceNotes& notes = notes_of(device);
  // A lab knows our clients only as us.
  if (notes.last_used == 0 || notes.last_used + kSameMoment < row.last_used) return;
  row.last_user = notes.last_hubs_user.empty() ? notes.last_client.text() : notes.last_hubs_user;
  row.last_used = notes.last_used;
}

void add_device(DeviceRow& row, const Device& device) {
  auto value = [&](std::string_view key) { return value_of(device, key).substr(0, kMaxValue); };
  row.status.state = device.state;
  if (!device.path.empty()) row.usb = device.path;
  row.model = value("model");
  row.android = value("ro.build.version.release");
  row.sdk = value("sdk");
  row.abi = value("abi");
}

// Where no pool knows the device, which is null if it is not listed.
DeviceStatus status_of(const Device* device) {
  if (device == nullptr) return {.state = "", .trouble = Trouble::missing};
  if (device->is_namesake) return {.trouble = Trouble::same_serial};
  if (device->state != "device") return {.trouble = Trouble::unusable};
  bool is_booting = properties_of(*device) && properties_of(*device)->is_booting();
  return {.stage = is_booting ? DeviceStatus::Stage::booting : DeviceStatus::Stage::free};
}

// A job's name and user, without the hubs on its way.
std::string asker_of(const WaiterRow& row) {
  return fmt::format(
      "{} {}", row.count,
      row.holder.substr(0, std::min(row.holder.find(" via "), row.holder.rfind(')'))));
}

class Surveyor {
 public:
  Surveyor(const Fleet& fleet, Leases* leases);
  void add_answer(const LabUpstream& upstream, const Answer& answer);
  void add_what_we_know(const LabUpstream& upstream);

  Survey survey;

 private:
  void add_waiters(const std::vector<WaiterRow>& rows);
  void add_row(const DeviceKey& key, DeviceRow row);

  const Fleet& fleet_;
  Leases* leases_;
  std::multimap<std::string_view, const Client*> users_;  // by serial
};

Surveyor::Surveyor(const Fleet& fleet, Leases* leases) : fleet_(fleet), leases_(leases) {
  if (leases == nullptr) return;
  survey.is_draining = leases->is_draining();
  for (const auto& [use, traffic] : leases->parts().gate.uses())
    users_.emplace(use.serial, &use.client);
  for (const Lease* lease : leases->in_state(Lease::State::waiting)) {
    const LeaseRequest& request = lease->request;
    survey.waiters.push_back({lease->holder_text(), request.wants_text(),
                              static_cast<int64_t>(request.count), on_calendar(request.since),
                              request.job});
  }
}

// What we know ourselves overrules what a lab or a pool has said.
void Surveyor::add_row(const DeviceKey& key, DeviceRow row) {
  DeviceStatus& status = row.status;
  row.serial = fleet_.serial_of(key);
  row.lab = path_of(*key.first, row.lab);
  status.lease.clear();
  const Hold* hold = fleet_.holds.find(key);
  bool is_namesake = status.trouble == Trouble::same_serial && !status.is_leased();
  if (hold != nullptr && !is_namesake) add_hold(status, *hold);
  // A lab behind us may end a lease sooner than we do.
  const Lease* lease = leases_ == nullptr ? nullptr : leases_->find(status.lease);
  int64_t end = lease == nullptr ? 0 : on_calendar(lease->ends());
  if (end != 0 && (status.expires == 0 || end < status.expires)) status.expires = end;
  if (key.first->outage()) {
    status.trouble = Trouble::lab_down;
    status.problem.clear();
    status.trouble_since = 0;
  }
  if (survey.is_draining && status.is_free()) status.stage = DeviceStatus::Stage::draining;
  if (DevicePtr device = fleet_.with_unique_serial(row.serial)) add_last_use(row, *device);
  std::vector<std::string_view> serials = split(row.same_as, ',');
  serials.push_back(row.serial);
  for (std::string_view serial : serials) {
    for (auto [user, last] = users_.equal_range(serial); user != last; ++user) {
      std::string name = user->second->text();
      if (row.users.size() < kUsersShown && std::ranges::count(row.users, name) == 0)
        row.users.push_back(name);
    }
  }
  survey.devices.push_back(std::move(row));
}

// One lab's. A job that we or another lab have named already gets no second row.
void Surveyor::add_waiters(const std::vector<WaiterRow>& rows) {
  auto has_job = [](const WaiterRow& row) { return !row.job.empty(); };
  bool is_by_job =
      std::ranges::all_of(rows, has_job) && std::ranges::all_of(survey.waiters, has_job);
  auto key_of = [&](const WaiterRow& row) { return is_by_job ? row.job : asker_of(row); };
  std::multimap<std::string, size_t> named;
  for (size_t i = 0; i < survey.waiters.size(); i++) named.emplace(key_of(survey.waiters[i]), i);
  for (const WaiterRow& row : rows) {
    auto same = named.extract(key_of(row));
    if (!same) survey.waiters.push_back(row);
    if (same && !row.lab.empty()) append_item(survey.waiters[same.mapped()].lab, ",", row.lab);
  }
}

void Surveyor::add_answer(const LabUpstream& upstream, const Answer& answer) {
  std::vector<WaiterRow> waiters;
  for (const Form& form : answer.rows) {
    if (!form.get("serial").empty()) {
      add_row({&upstream, form.get("serial")}, DeviceRow::parse(form));
      continue;
    }
    WaiterRow& waiter = waiters.emplace_back(WaiterRow::parse(form));
    std::string behind = std::exchange(waiter.lab, {});
    for (std::string_view lab : split(behind, ','))
      append_item(waiter.lab, ",", path_of(upstream, lab));
    if (behind.empty()) waiter.lab = upstream.lab();
  }
  add_waiters(waiters);
  size_t own = survey.labs.size();
  survey.labs.push_back({.lab = upstream.lab(), .upstream = upstream.name()});
  for (const Form& form : answer.labs) {
    LabRow row = LabRow::parse(form);
    if (!row.lab.empty()) {
      survey.labs.push_back({path_of(upstream, row.lab), row.state, row.cause});
    } else if (row.state == LabRow::State::draining) {
      survey.labs[own].state = row.state;
    }
  }
}

void Surveyor::add_what_we_know(const LabUpstream& upstream) {
  LabRow lab{.lab = upstream.lab(), .upstream = upstream.name()};
  if (has_survey(upstream)) lab.state = LabRow::State::silent;
  if (upstream.outage())
    lab = {lab.lab, LabRow::State::down, upstream.outage()->text, lab.upstream};
  survey.labs.push_back(lab);
  const ServerPool* pool = leases_ == nullptr ? nullptr : &leases_->pool_of(upstream);
  std::set<std::string> added;
  auto add = [&](const std::string& serial, const Device* device) {
    DeviceRow row{.status = status_of(device)};
    // All that we keep under a namesake's serial is about another device.
    if (device == nullptr || !device->is_namesake) {
      if (!added.insert(serial).second && device == nullptr) return;
      if (const PoolEntry* entry = pool == nullptr ? nullptr : pool->find(serial))
        add_entry(row, fleet_, upstream, *entry);
    }
    if (device != nullptr) add_device(row, *device);
    if (lab.state == LabRow::State::silent) row.status.stage = DeviceStatus::Stage::unknown;
    add_row({&upstream, serial}, std::move(row));
  };
  for (const DevicePtr& device : fleet_.list()) {
    if (device->upstream == &upstream) add(device->origin.serial, device.get());
  }
  if (pool == nullptr) return;
  for (const PoolEntry* entry : pool->missing()) add(entry->serial, nullptr);
  for (const auto& [key, hold] : fleet_.holds.all()) {
    if (key.first == &upstream) add(key.second, nullptr);
  }
}

}  // namespace

Task<std::string> survey_reply(Fleet& fleet, Leases& leases, PropertyReader& reader) {
  Survey survey = co_await take_survey(fleet, &leases, reader, kLabTime);
  // A reader closes after the last section that it knows.
  std::string listed;
  std::string gone;
  std::string labs =
      survey.is_draining ? frame(LabRow{"", LabRow::State::draining}.form().text()) : "";
  for (const DeviceRow& row : survey.devices)
    (row.status.is_gone() ? gone : listed) += frame(row.form().text());
  for (const WaiterRow& row : survey.waiters) listed += frame(row.form().text());
  for (const LabRow& row : survey.labs) labs += frame(row.form().text());
  co_return "OKAY" + listed + frame("") + gone + frame("") + labs + frame("");
}

Task<Survey> take_survey(Fleet& fleet, Leases* leases, PropertyReader& reader, Duration patience) {
  Deadline deadline = after(patience);
  std::vector<Task<Result<Answer>>> asking;
  for (LabUpstream& upstream : fleet.upstreams()) {
    asking.push_back(ask_for_survey(upstream));
    if (!upstream.outage() && !upstream.can(kLeaseAbility)) reader.read(upstream.devices().list());
  }
  for (Deadline soon = after(patience / 2); reader.has_pending() && !passed(soon);)
    co_await reader.progress.wait(soon);
  auto answers = co_await gather(std::move(asking), deadline);

  Surveyor surveyor(fleet, leases);
  for (size_t i = 0; i < answers.size(); i++) {
    const LabUpstream& upstream = fleet.upstreams()[i];
    answers[i] ? surveyor.add_answer(upstream, *answers[i]) : surveyor.add_what_we_know(upstream);
  }
  co_return std::move(surveyor.survey);
}

}  // namespace adbproxy
