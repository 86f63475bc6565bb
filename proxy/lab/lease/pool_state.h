// What the pool of an adb server knows: its devices, and the leases that have or want them. Only
// LocalPool changes these.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

// How long a device that has failed or gone is left alone at first.
constexpr Millis kFirstRetry = 10'000;
// What a device gets instead if there is a sign that it is rebooting.
constexpr Millis kRebootTime = 180'000;

// The value of a device that a want with this `key` is compared with.
std::string_view value_of(const Device& device, std::string_view key);

struct Claim;

// A serial, for as long as it is listed, kept or missed. Entries that are one phone, say by USB and
// by Wi-Fi, are twins.
struct PoolEntry {
  std::string serial;
  DevicePtr device{};  // null while it is not listed
  DevicePtr known{};   // its last stay with properties, since a leased one may be rebooting
  Labels labels{};
  std::shared_ptr<const Properties> matched{};  // what the claims' `fits` go by
  std::string usb{};                            // where it is plugged in, or last was
  std::string model{};                          // as it last said
  bool is_server_up = false;
  Millis unlisted_since = kNever;  // by a server that is up

  // A usable device is online and has booted. These last until it is that again.
  Millis unusable_since = kNever;
  std::string last_state{};  // in which it was listed
  Millis reboot_ends = 0;    // at the latest
  bool is_stuck_booting = false;
  bool was_seen_booting = false;  // since it was last recovered, so that a boot loop ends its time

  // Which phone it is. Rounds count the pool's updates.
  std::string endpoint = endpoint_of(serial);
  std::string phone{};                       // its ro.serialno, if that is its own
  std::string boot_id{};                     // of the stay that is listed
  std::weak_ptr<const Properties> answer{};  // its last one
  uint64_t answer_round = 0;                 // when that came
  uint64_t boot_round = 0;                   // when its boot id was first seen
  std::vector<PoolEntry*> twins{};
  std::set<std::string> proven_twins{};  // they once had its boot id
  bool stands_alone = false;             // by its label no-twin
  bool has_namesake = false;             // another entry in the list has the very same serial
  bool has_clones = false;               // another phone has the same ro.serialno
  bool may_be_stale = false;  // it may have rebooted, and be listed anew under another serial
  bool had_twins = false;     // when changed() was last called for their sake

  Claim* claim = nullptr;
  std::string lapsed{};  // the lease that may still take it back
  bool needs_reset = false;
  bool is_inspected = false;   // right now
  bool is_recovering = false;  // that inspection only tries to make it usable
  std::string problem{};       // why it is set aside
  Millis retry = 0;
  Millis pause = 0;
  Millis last_poll = 0;

  // As the last pass over the queue left it.
  bool is_spoken_for = false;
  bool is_reserved = false;  // for a waiter that needs more devices than are free
  bool is_awaited = false;   // it is about to be free, and a waiter counts on that
  bool has_news = false;     // `status` differs from the pass before
  size_t waiters = 0;
  DeviceStatus status{};

  bool is_online() const { return device && device->state == "device"; }
  bool is_kept() const { return claim != nullptr || needs_reset || is_inspected; }
  bool is_leased() const;
  // Or shutting down.
  bool is_booting() const;
  // A leased device is only away, since its job may be rebooting it.
  bool is_missing() const;
  // From when on it is to be recovered. Never for one that is usable, leased or out of service.
  Millis recovery_due() const;
  // For the program that does that: "missing", "booting" or adb's state.
  std::string recovery_reason(Millis now) const;
  // Whether it can be granted if nobody has it.
  bool is_grantable() const;
  // Whether a job has it within which `inner` runs. That job does not end before `inner` does.
  bool is_held_around(const LeaseRequest& inner) const;
};

// A lease, as the pool knows it.
struct Claim {
  enum class State { waiting, offered, checking, held, lost };
  std::string id;
  LeaseRequest request;
  uint64_t number;                                  // counts the pool's claims
  Millis since = request.since;                     // its place in the queue
  mutable std::vector<Want> wants = request.wants;  // the last one that ruled a device out first
  State state = State::waiting;
  std::vector<PoolEntry*> fits{};  // by serial; only while it is not held
  std::vector<PoolEntry*> devices{};
  Millis offer_ends = kNever;
  size_t place = 0;          // among those who want the same devices; 0 if there are too few
  size_t overtaken = 0;      // by younger waiters, as counted by note_overtaken()
  bool is_recalled = false;  // it yields, and a waiter wants its device
};

// What the server has.
struct Stock {
  // While devices are `unread`, nobody is told that none matches.
  enum class Knowledge { whole, unread };

  std::map<std::string, PoolEntry> entries;
  Knowledge knowledge = Knowledge::unread;
  std::optional<Error> outage;
};

}  // namespace adbproxy
