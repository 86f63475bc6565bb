// The life of leases, the same in a job, a hub and a lab. It has no I/O and no clock: events are
// its public methods, and effects its virtual ones.
//
//   State     Event                                 Next
//   -         its holder asks                       waiting, at every source
//   waiting   a source offers devices               offered; the other sources are dropped
//   waiting   no source will ever serve it          ended
//   offered   its holder takes, its source grants   held
//   offered   its source takes the offer back       waiting
//   offered   we drain                              waiting, at no source
//   held      release, time up, its source ends it  ended
//   held      its job's connection stays closed     held, but it yields: its source may end it
//   held      its holder goes, and it has `keep`    held, but away
//   held      away, and its user asks anew          ended; the new lease takes its devices over
//   held      its holder stays away                 lapsed
//   lapsed    its holder returns                    offered, if its source still agrees
//   lapsed    someone else uses its device          ended
//
// Its holder is told the same states, as LeaseStatus. While a lab checks a device, that is
// `offered`. While it waits, its sources' best answer is told: `waiting`, `down` or `none`.
#pragma once

#include <algorithm>
#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/link/lab_upstream.h"

namespace adbproxy {

// How long a lease outlasts its job's connection if its device is wanted, and in any other case.
constexpr Millis kLeaseGrace = 5'000;
constexpr Millis kLeaseSilence = 60'000;

// A holder can still get a lease back that has only `lapsed`. A waiter that has lapsed has not
// given up: it has lost its connection, or is served elsewhere.
enum class Ending { over, lapsed };

// Where devices come from: the pool of an adb server, or a lab behind us. It answers by
// LeaseMachine::hear(), but never from inside these calls.
class LeaseSource {
 public:
  explicit LeaseSource(std::string lab_name) : lab(std::move(lab_name)) {}
  virtual ~LeaseSource() = default;

  // `request` is all that the lease wants now, and replaces what it wanted before.
  virtual void ask(const std::string& id, const LeaseRequest& request) = 0;
  virtual void drop(const std::string& id, Ending ending) = 0;
  // Just before a drop.
  virtual void report(const std::string& /*id*/, const JobReport& /*report*/) {}

  const std::string lab;  // empty for the upstream of -u
  LabUpstream* upstream = nullptr;
  std::string refusal;  // if there is one, no new lease asks here
};

struct Lease {
  enum class State { waiting, offered, held, ended };

  std::string id;  // public, unlike the token in `request`
  LeaseRequest request;
  Client holder;  // a link, or else an address
  State state = State::waiting;
  LeaseSource* source = nullptr;       // once it has an offer
  std::vector<std::string> serials{};  // as the source lists them

  std::optional<Millis> granted{};
  Millis term = kNever;  // from the grant on
  Millis expires = kNever;
  Millis lab_ends_at = kNever;  // by the --max-lease of a lab behind us
  Millis yields_at = kNever;    // these two unless its holder returns
  Millis lapses_at = kNever;
  std::string_view lapse_cause{};
  Millis holder_last_heard = 0;  // while it is away
  LeaseOrigin origin{};

  uint64_t connection = 0;  // that reaches the holder; a later one has a higher number
  std::optional<LeaseStatus> told{};
  std::vector<LeaseSource*> asked{};
  std::map<LeaseSource*, LeaseStatus> answers{};
  JobReport report{};
  std::shared_ptr<void> admission{};  // see LeaseMachine::admit

  std::vector<DeviceKey> keys() const;
  // For people: a key's name or an address, and the hub through which it came.
  std::string who() const;
  // The same for all leases of one key or address, and for no others.
  std::string account() const;
  // The earliest end that any hop has set.
  Millis ends() const { return std::min({expires, lab_ends_at, request.ends}); }
  std::string holder_text() const;
  // Whether it is held by a command that will end by itself, and not by a person.
  bool is_running_job() const;
};

class LeaseMachine {
 public:
  using Tell = std::function<void(const std::string& token, const LeaseStatus&)>;
  // Only a connection that was `closed` in order shows that its holder may have died.
  enum class Parting { closed, broken, fell_silent };

  // `longest` is --max-lease.
  explicit LeaseMachine(Millis longest) : longest_(longest) {}
  virtual ~LeaseMachine() = default;

  // Where new leases wait, in the order of the command line.
  void set_sources(std::vector<LeaseSource*> sources);
  // From now on nothing new is granted. Waiters are told so, and bring their places to whoever
  // serves after us.
  void drain();
  // A holder's connection, by its number. Its leases hear their news through `tell`.
  uint64_t connect(Tell tell);
  // `silence` is how long ago the holder last spoke.
  void disconnect(uint64_t connection, Parting parting, Millis silence = 0);
  // A message of the lease protocol.
  void receive(uint64_t connection, const Client& holder, const Form& message);
  // Queues, or takes up the lease with the same token.
  Result<Lease*> ask(uint64_t connection, const Client& holder, const LeaseRequest& request);
  void hear(LeaseSource& source, const std::string& id, LeaseStatus status);
  // It ends that long from now, or at --max-lease.
  void set_term(Lease& lease, Millis term);
  // As its holder asks.
  void release(Lease& lease, JobReport report, Ending how = Ending::over);
  void end(Lease& ending, const std::string& why, Ending how = Ending::over);
  // Takes up a lease from the file, and gives its holder a while to return.
  Status restore(Lease stored);
  // Someone has opened a stream to a device.
  void used(const Client& client, const Device& device);
  // The file now has the first `count` of changes().
  void saved(uint64_t count);
  // Call it a few times a second.
  void tick();

  // Null if there is none.
  Lease* find(const std::string& id);
  // Oldest first.
  std::vector<Lease*> in_state(Lease::State state);
  size_t running_jobs() const;
  uint64_t changes() const { return changes_; }
  bool is_draining() const { return is_draining_; }
  Millis longest() const { return longest_; }
  virtual Millis now() const = 0;

 protected:
  // What it gives counts against the limits for as long as it lives.
  virtual Result<std::shared_ptr<void>> admit(const Lease& lease) = 0;
  // Keeps its devices from everyone else. It is called again when the holder changes.
  virtual void lock_devices(const Lease& lease) = 0;
  virtual void unlock_devices(const Lease& lease, const std::string& why) = 0;
  // It has ended before any grant, by its holder's wish or since no lab will serve it.
  virtual void note_unserved(const Lease& lease, const std::string& why) = 0;
  // Puts a held lease in the file, or takes any other out, and later calls saved().
  virtual void save(const Lease& lease) = 0;
  // What we call its devices.
  virtual std::vector<std::string> names_of(const Lease& lease) const = 0;

  std::map<std::string, Lease> leases_;  // by id

 private:
  struct Message {
    uint64_t after;  // this many changes are saved
    uint64_t connection;
    std::string token;
    LeaseStatus status;
  };
  struct HolderConnection {
    Tell tell;
    std::set<std::string> leases{};  // by id
  };
  Status check_open(const LeaseRequest& request) const;
  bool is_put_off(const Lease& lease) const;
  void set_connection(Lease& lease, uint64_t connection);
  void lose_holder(Lease& lease, Parting parting, Millis silence);
  Millis due_at(Millis moment);
  void ask_sources(Lease& lease);
  void advance(Lease& lease);
  void tell_prospects(Lease& lease);
  void grant(Lease& lease);
  void tell(Lease& lease, LeaseStatus status);
  void send(uint64_t connection, const std::string& token, LeaseStatus status);

  // Kept leases whose holders are away, in takeover.cpp.
  void set_away(Lease& lease, bool is_away);
  void update_successors(const Lease& kept);
  Lease* predecessor_of(const Lease& lease);
  bool offer_takeover(Lease& lease);
  void take_over(Lease& lease, Lease& kept);

  Millis longest_;
  Millis next_due_ = 0;  // before which tick() has nothing to do
  std::vector<LeaseSource*> sources_;
  std::map<std::string, Lease> lapsed_;
  std::set<std::string> held_;  // by id, since thousands of the others may be waiting
  std::set<std::string> away_;  // those of the held whose holders are away
  bool is_draining_ = false;
  std::map<uint64_t, HolderConnection> connections_;
  uint64_t last_connection_ = 0;
  uint64_t changes_ = 0;
  uint64_t saved_ = 0;
  std::deque<Message> outbox_;
};

}  // namespace adbproxy
