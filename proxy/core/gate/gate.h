// Decides who gets in, and keeps count of what they do.
#pragma once

#include <array>
#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/frame.h"
#include "protocol/result.h"
#include "proxy/core/gate/budget.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/quota.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"

namespace adbproxy {

enum class Refusal { address, limit, policy, malformed, login, origin };
constexpr std::array kRefusalNames = {"address", "limit", "policy", "malformed", "login", "origin"};

// Of all clients, or of one Use.
struct Traffic {
  size_t streams = 0;               // open now
  std::array<uint64_t, 2> bytes{};  // by Direction
  size_t admissions = 0;            // streams, and connections that are tied to one device
  uint32_t evictions = 0;           // an Admission that began at a lower count has been evicted
};

// Who uses which device. `serial` is empty for the server.
struct Use {
  Client client;
  std::string serial;
  auto operator<=>(const Use&) const = default;
};

// ddmlib repeats a failed `track-devices` with no pause, so that failure takes this long.
constexpr Duration kTrackerPause = 1s;

class Admission;

// Every front door asks it, so that the limits and the counts are the same whichever way one comes.
class Gate {
 public:
  Gate(std::vector<Network> allowed, size_t max_connections, bool trace);

  // For a connection to one of our ports. A refusal is logged.
  Result<Admission> admit(const Ip& peer);
  // For a further connection or stream on behalf of a client that is already in.
  Result<Admission> admit_for(const Client& client);
  // For a link's stream, which may turn out to be one of the proxies' own conversations. So when
  // the limits are reached it gets a spare place, which take_share() does not accept.
  Result<Admission> admit_on_link(const Client& caller);
  // For the request that `unread` begins. Unless that is whole or short, the most that it can take
  // counts against the memory budget while the result lives.
  static Result<std::unique_ptr<Budget::Charge>> admit_unfinished(std::string_view unread);
  // For a request that the adb server answers from a thread, at up to three more descriptors.
  Status admit_wait(Admission& admission);

  // Keeps clients within the adb server's file limit, if that is known: it aborts when it runs out.
  void fit_to_server(std::optional<size_t> files);

  // Marks the admissions that it hits, wherever they are.
  void evict(const Eviction& eviction);

  // Logs and counts a refusal, and hands `reason` back.
  Error refuse(Refusal kind, std::string_view client, Error reason);
  struct TurnedAway {
    BufferedStream peer;  // with its first bytes unread
    Error reason;
    bool is_forbidden;  // or else it has only met a limit
    std::string words = fail_reply(reason);
  };
  // Changes the words for a peer that does not speak adb.
  using Reword = std::function<Task<>(TurnedAway&, Deadline)>;
  // Tells a peer that was not admitted why.
  void turn_away(BufferedStream connection, const Ip& peer, Error reason, Reword reword = {});

  const Quota& connections() const { return connections_; }
  uint64_t admitted() const { return admitted_; }
  const auto& refusals() const { return refusals_; }
  // Hears when the last stream has ended.
  Event& drained() { return drained_; }
  const Traffic& traffic() const { return traffic_; }
  const std::map<Use, Traffic>& uses() const { return uses_; }

 private:
  friend Admission;
  bool allows(const Ip& peer) const;

  std::vector<Network> allowed_;
  size_t max_connections_;
  Quota connections_;
  Quota spare_;
  Quota waits_;
  bool trace_;
  uint64_t admitted_ = 0;
  std::array<uint64_t, kRefusalNames.size()> refusals_{};
  Traffic traffic_;
  std::map<Use, Traffic> uses_;  // only while they have admissions
  Event drained_;
  std::list<Task<>> turning_away_;
};

// One admitted connection or device-port stream. It is small, since every idle stream holds one.
class Admission {
 public:
  Admission(Gate& gate, Quota::Slot slot, const Ip& client);
  Admission(Admission&&) = default;
  ~Admission();

  const Ip& client() const { return client_; }
  // Null unless connections are logged or traced.
  Trace* trace() const { return trace_.get(); }

  // From here on it counts against `quota`, and not as a connection.
  Status move_to(Quota& quota);
  bool is_spare() const { return gate_->spare_.gave(slot_); }
  // From here on its client is shown as using the device.
  void use(const Client& client, std::string_view serial);
  // The same, but it fails if that job has had its share of the connections or of the memory. The
  // more a job has, the more it must leave to others.
  Status take_share(const Client& client, std::string_view serial);
  // The same, and it counts as a stream.
  void open(const Client& client, std::string_view serial, std::string_view service);
  // Whether that use has been ended since. Its stream must then not begin, nor go on.
  bool is_evicted() const { return use_ != nullptr && use_->second.evictions != evictions_; }
  // `sample` is the start of the bytes, if they passed through our memory.
  void count(Direction direction, size_t size, std::string_view sample = {});
  // How it ended. The first word on that stands.
  void end(std::string_view how);

 private:
  friend Gate;
  void end_use();

  Gate* gate_;
  Quota::Slot slot_;
  Quota::Slot wait_slot_;
  std::pair<const Use, Traffic>* use_ = nullptr;
  std::unique_ptr<Trace> trace_;
  Ip client_;
  uint32_t evictions_ = 0;
  bool is_stream_ = false;
};

}  // namespace adbproxy
