#include "proxy/lab/job/verdict.h"

#include <fmt/format.h>

#include <algorithm>
#include <utility>

#include "protocol/text.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {

// A phone can take this long to shut down, and may leave a second time after it has booted.
constexpr Millis kExcuseTime = 120'000;

bool Verdict::Incident::counts() const {
  bool may_be_restart = cause.kind == Error::Kind::device_lost ||
                        (fault_name(cause.kind) == "other" && cause.kind != Error::Kind::busy);
  return !is_excused || !may_be_restart;
}

bool Verdict::is_excused(const History& history, Millis now) {
  return history.restart_requests > 0 || now < history.excused_until;
}

void Verdict::end_restart_request(const std::string& device, Millis now) {
  History& history = devices_[device];
  history.restart_requests--;
  history.excused_until = history.is_present ? now + kExcuseTime : kNever;
}

void Verdict::note_presence(const std::string& device, bool is_present, Millis now) {
  History& history = devices_[device];
  if (std::exchange(history.is_present, is_present) == is_present) return;
  if (is_excused(history, now)) history.excused_until = is_present ? now + kExcuseTime : kNever;
  if (is_present) history.has_fault_since_return = false;
}

void Verdict::note_fault(const std::string& device, const Error& cause) {
  History& history = devices_[device];
  history.faults++;
  history.last_fault = cause;
  history.has_fault_since_return = true;
  for (Incident& incident : incidents_) {
    if (incident.device == device && std::exchange(incident.awaits_cause, false))
      incident.cause = cause;
  }
}

// The lab knows the cause better than a stream does, and may tell before or after the stream ends.
void Verdict::note_failure(const Stay& stay, const Error& cause, bool is_silent, Millis now) {
  const History& history = devices_[stay.device];
  Incident incident{stay.device, cause, is_silent, is_excused(history, now)};
  if (cause.kind != Error::Kind::busy && cause.kind != Error::Kind::lease_lost) {
    incident.awaits_cause = stay.number == history.faults;
    if (!incident.awaits_cause) incident.cause = history.last_fault;
  }
  std::erase_if(incidents_, [](const Incident& old) { return !old.awaits_cause && !old.counts(); });
  bool is_known = std::ranges::any_of(incidents_, [&](const Incident& old) {
    return old.device == incident.device && old.cause.kind == incident.cause.kind &&
           old.is_silent == incident.is_silent && old.is_excused == incident.is_excused;
  });
  if (!is_known) incidents_.push_back(std::move(incident));
}

void Verdict::note_absence(const std::string& device, const Error& cause, Millis now) {
  Stay stay = stay_of(device);
  if (devices_[device].has_fault_since_return) stay.number--;
  note_failure(stay, cause, false, now);
}

void Verdict::note_undelivered(const std::string& device) {
  undelivered_ = {device, error("what the command sent may not have reached the device")};
}

const Verdict::Incident* Verdict::first_incident(bool must_be_silent) const {
  auto found = std::ranges::find_if(incidents_, [&](const Incident& incident) {
    return incident.counts() && (incident.is_silent || !must_be_silent);
  });
  return found == incidents_.end() ? nullptr : &*found;
}

bool Verdict::awaits_cause() const {
  return std::ranges::any_of(incidents_, &Incident::awaits_cause);
}

Verdict::Outcome Verdict::decide(int status, bool was_cancelled) const {
  if (status != 0)
    return conclude(status, status < 0 || was_cancelled ? nullptr : first_incident(false), false);
  const Incident* loss = first_incident(true);
  if (loss == nullptr && undelivered_) loss = &*undelivered_;
  return conclude(status, loss, loss != nullptr);
}

Verdict::Outcome Verdict::decide_after_ending(int status) const {
  return conclude(status, first_incident(false), false);
}

Verdict::Outcome Verdict::conclude(int status, const Incident* blamed, bool has_loss) const {
  int own = status < 0 ? 128 - status : status;
  Outcome outcome{status, {}, {own, {}}};
  if (const Incident* first = first_incident(false)) outcome.report.fault = first->cause;
  if (blamed == nullptr) return outcome;
  outcome.status = kTryAgain;
  outcome.reason =
      printable(fmt::format("{}: {}; the command's own status was {}{}", blamed->device,
                            blamed->cause.text, own, has_loss ? ", but data may be lost" : ""));
  return outcome;
}

}  // namespace adbproxy
