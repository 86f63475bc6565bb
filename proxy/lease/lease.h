// One request for devices, from its place in the queue to its end.
#pragma once

#include "protocol/lease.h"
#include "proxy/fleet/holds.h"
#include "proxy/gate/client.h"

namespace adbproxy {

struct Lease {
  enum class State { waiting, offered, held };

  std::string id;  // public, unlike the token in `ask`
  LeaseRequest ask;
  Client holder;
  std::pair<int64_t, uint64_t> place{};  // when it joined the queue, and in which order
  Quota::Slot slot{};

  State state = State::waiting;
  Upstream* upstream = nullptr;
  bool is_remote = false;              // that upstream has granted it to us
  std::vector<std::string> serials{};  // as the upstream lists them

  // In wall_ms().
  int64_t asked = wall_ms();
  int64_t granted = 0;
  int64_t expires = 0;             // or never
  std::optional<Duration> term{};  // from the grant on

  Deadline lapses = Deadline::never;  // unless its holder returns
  std::string_view lapse_cause{};

  std::map<Upstream*, LeaseStatus> verdicts{};  // our own is under null
  uint64_t verdict_changes = 0;                 // see LocalPool::serve
  Deadline next_verdict{};
  uint64_t connection = 0;  // over which `tell` reaches the holder; a later one has a higher number
  std::function<void(const LeaseStatus&)> tell{};
  std::optional<LeaseStatus> told{};

  std::vector<DeviceKey> keys() const;
  std::string who() const;
  // The same, after the job's name.
  std::string holder_text() const;

  Form record() const;
  static Result<Lease> from_record(const Form& record);
};

}  // namespace adbproxy
