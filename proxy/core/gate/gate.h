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

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/quota.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/lab/common/http.h"

namespace adbproxy {

enum class Refusal { address, limit, policy, malformed, login, origin };
constexpr std::array kRefusalNames = {"address", "limit", "policy", "malformed", "login", "origin"};

// Of all clients, or of one Use.
struct Traffic {
  size_t streams = 0;               // open now
  std::array<uint64_t, 2> bytes{};  // by Direction
  size_t holders = 0;               // streams and device-port connections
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
  Gate(std::vector<Network> allowed, size_t max_connections, size_t max_lease_connections,
       bool trace);

  // For a connection to one of our ports. A refusal is logged.
  Result<Admission> admit(const Ip& peer);
  // For a further connection or stream on behalf of a client that is already in.
  Result<Admission> admit_for(const Client& client);
  // For a request that the adb server answers from a thread, at up to three more descriptors.
  Status admit_wait(Admission& admission);

  // Moves it to a limit of its own: it uses none of the server's files, and thousands may wait.
  Status admit_lease_connection(Admission& admission);
  // The same for the connection that carries a link, since each of those waiters has one.
  Status admit_link(Admission& admission);

  // Keeps clients within the adb server's file limit, if that is known: it aborts when it runs out.
  void fit_to_server(std::optional<size_t> files);

  // Marks the admissions that it hits, wherever they are.
  void evict(const Eviction& eviction);

  // Logs and counts a refusal, and hands `reason` back.
  Error refuse(Refusal kind, std::string_view client, Error reason);
  // Tells a peer that was not admitted why, in adb's framing or in HTTP. One that only met a limit
  // can still get what `monitor` answers.
  using Monitor = std::function<std::optional<HttpResponse>(const HttpRequest&)>;
  void turn_away(BufferedStream connection, const Ip& peer, Error reason, Monitor monitor = {});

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
  Quota waits_;
  Quota lease_connections_;
  Quota links_;
  bool trace_;
  uint64_t admitted_ = 0;
  std::array<uint64_t, kRefusalNames.size()> refusals_{};
  Traffic traffic_;
  std::map<Use, Traffic> uses_;  // only while they have holders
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

  // From here on its client is shown as using the device.
  void hold(const Client& client, std::string_view serial);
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
  Status move_to(Quota& quota);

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
