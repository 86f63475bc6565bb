#include "proxy/lab/job/verdict.h"

#include <fmt/format.h>

#include <algorithm>

#include "protocol/text.h"
#include "proxy/lab/link/cause.h"

namespace adbproxy {
namespace {

// A phone can take a while to shut down.
constexpr Millis kShutdownTime = 120'000;

// Whether a restart of the device is enough to explain it.
bool may_be_leave(const Error& cause) {
  return cause.kind == Error::Kind::device_lost || fault_name(cause.kind) == "other";
}

}  // namespace

Verdict::Stay Verdict::stay_of(const std::string& device) const {
  return {device, asked_leaves_.contains(device) ? asked_leaves_.at(device).size() : 0};
}

uint64_t Verdict::note_restart_request(const std::string& device) {
  requests_[++last_request_] = {device};
  return last_request_;
}

void Verdict::note_end_of_request(uint64_t request, Millis now, bool is_declined) {
  if (requests_.contains(request))
    requests_[request].ends = is_declined ? now : now + kShutdownTime;
  std::erase_if(requests_, [&](const auto& entry) { return entry.second.ends <= now; });
}

void Verdict::note_leave(const std::string& device, Millis now) {
  size_t used = std::erase_if(requests_, [&](const auto& entry) {
    return entry.second.device == device && now < entry.second.ends;
  });
  if (used == 0) note_fault(device, device_loss());
  asked_leaves_[device].push_back(used > 0);
}

void Verdict::note_fault(const std::string& device, const Error& cause) {
  if (!fault_) fault_ = {stay_of(device), cause};
}

void Verdict::note_cut(const Stay& stay, const Error& cause, bool is_silent) {
  bool is_restarting = stay.number < stay_of(stay.device).number ||
                       std::ranges::any_of(requests_, [&](const auto& entry) {
                         return entry.second.device == stay.device;
                       });
  bool may_be_own = is_restarting && may_be_leave(cause);
  bool is_known = std::ranges::any_of(cuts_, [&](const Incident& cut) {
    return cut.stay.device == stay.device && cut.stay.number == stay.number &&
           cut.cause.kind == cause.kind && cut.is_silent == is_silent;
  });
  if (!is_known) cuts_.push_back({stay, cause, is_silent, may_be_own});
}

void Verdict::note_undelivered(const std::string& device) {
  undelivered_ = {stay_of(device), error("what the command sent may not have reached the device")};
}

// Of those that the job has not caused itself. A cut can be noted before the leave that explains
// it.
const Verdict::Incident* Verdict::first_cut(bool must_be_silent) const {
  auto found = std::ranges::find_if(cuts_, [&](const Incident& cut) {
    const auto& [device, number] = cut.stay;
    bool is_own =
        cut.may_be_own && number < stay_of(device).number && asked_leaves_.at(device)[number];
    return !is_own && (cut.is_silent || !must_be_silent);
  });
  return found == cuts_.end() ? nullptr : &*found;
}

// The lab knows the cause better than a stream does.
const Verdict::Incident* Verdict::fault() const { return fault_ ? &*fault_ : first_cut(false); }

bool Verdict::needs_last_look(int status) const {
  const Incident* loss = first_cut(true);
  if (status == 0) return loss != nullptr && (!fault_ || loss->may_be_own);
  return status > 0 && !fault_;
}

Verdict::Outcome Verdict::decide(int status, bool was_cancelled) const {
  if (status != 0) return conclude(status, status < 0 || was_cancelled ? nullptr : fault(), false);
  if (first_cut(true) == nullptr && !undelivered_) return conclude(status, nullptr, false);
  return conclude(status, fault() != nullptr ? fault() : &*undelivered_, true);
}

Verdict::Outcome Verdict::decide_after_ending(int status) const {
  return conclude(status, fault(), false);
}

Verdict::Outcome Verdict::conclude(int status, const Incident* blamed, bool has_loss) const {
  int own = status < 0 ? 128 - status : status;
  Outcome outcome{status, {}, {own, {}}};
  if (fault() != nullptr) outcome.report.fault = fault()->cause;
  if (blamed == nullptr) return outcome;
  outcome.status = kTryAgain;
  outcome.reason =
      printable(fmt::format("{}: {}; the command's own status was {}{}", blamed->stay.device,
                            blamed->cause.text, own, has_loss ? ", but data may be lost" : ""));
  return outcome;
}

}  // namespace adbproxy
