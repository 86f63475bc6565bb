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
//   held      its holder stays away                 lapsed
//   lapsed    its holder returns                    offered, if its source still agrees
//   lapsed    someone else uses its device          ended
//
// Its holder is told the same states, as LeaseStatus. While a lab checks a device, that is
// `offered`. While it waits, its sources' best answer is told: `waiting`, `down` or `none`.
#pragma once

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

// A holder can still get a lease back that has only `lapsed`.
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

  uint64_t connection = 0;  // that reaches the holder; a later one has a higher number
  std::optional<LeaseStatus> told{};
  std::vector<LeaseSource*> asked{};
  std::map<LeaseSource*, LeaseStatus> answers{};
  JobReport report{};
  std::shared_ptr<void> admission{};  // see LeaseMachine::admit

  std::vector<DeviceKey> keys() const;
  std::string who() const;
  std::string holder_text() const;
  // Whether it is held by a command that will end by itself, and not by a person.
  bool is_running_job() const;
};

class LeaseMachine {
 public:
  using Tell = std::function<void(const std::string& token, const LeaseStatus&)>;
  enum class Parting { closed, fell_silent };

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
  void disconnect(uint64_t connection, Parting parting);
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
  Millis longest() const { return longest_; }
  virtual Millis now() const = 0;

 protected:
  // What it gives counts against the limits for as long as it lives.
  virtual Result<std::shared_ptr<void>> admit(const Lease& lease) = 0;
  // Keeps its devices from everyone else. It is called again when the holder changes.
  virtual void lock_devices(const Lease& lease) = 0;
  virtual void unlock_devices(const Lease& lease, const std::string& why) = 0;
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
  bool is_put_off(const Lease& lease) const;
  void set_connection(Lease& lease, uint64_t connection);
  void lose_holder(Lease& lease, Parting parting);
  void set_away(Lease& lease, bool is_away);
  Millis due_at(Millis moment);
  void ask_sources(Lease& lease);
  void advance(Lease& lease);
  void tell_prospects(Lease& lease);
  void grant(Lease& lease);
  void tell(Lease& lease, LeaseStatus status);
  void send(uint64_t connection, const std::string& token, LeaseStatus status);

  Millis longest_;
  Millis next_due_ = 0;  // before which tick() has nothing to do
  std::vector<LeaseSource*> sources_;
  std::map<std::string, Lease> lapsed_;
  std::set<std::string> held_;  // by id, since thousands of the others may be waiting
  bool is_draining_ = false;
  std::map<uint64_t, HolderConnection> connections_;
  uint64_t last_connection_ = 0;
  uint64_t changes_ = 0;
  uint64_t saved_ = 0;
  std::deque<Message> outbox_;
};

}  // namespace adbproxy
