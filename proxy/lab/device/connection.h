// A client that is logged in to a device port. To it we are the device.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/frame.h"
#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/address.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/relay/pipes.h"
#include "proxy/core/rules/registry.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/device/allowed_targets.h"
#include "proxy/lab/device/device_stream.h"
#include "proxy/lab/device/login.h"
#include "proxy/lab/device/packet.h"
#include "proxy/lab/device/transport.h"
#include "proxy/lab/parts.h"

namespace adbproxy {

// All its streams share one socket, so they send in turns, and none may stall the rest for long.
class Connection final : Watcher {
 public:
  // `name` is unique among the owners of rules. `login` must outlive it.
  Connection(const Parts& parts, DevicePtr device, Login& login, std::string name);

  ~Connection() { owner_->ended = true; }

  // Sends our CNXN, serves until the connection ends, and says why it did. `early` came after the
  // login.
  Task<std::string> run(std::string_view features, std::string early);

  void close(std::string why);

  // Opens no more streams, and closes when the last has ended or at the deadline. Only the first
  // call counts.
  void wind_down(std::string why, Deadline deadline);

  const Client& client() const { return *owner_; }
  // Our address, as the client reached it.
  const Address& dialled() const { return dialled_; }
  const DevicePtr& device() const { return device_; }

 private:
  // Past any of these we stop reading from the client until there is room again.
  static constexpr size_t kMaxStreamBacklog = kWindow + 2 * kMaxPayload;
  static constexpr size_t kMaxBacklog = 64 << 20;
  static constexpr size_t kMaxUnsent = 2 * size_t{kMaxPayload};
  static constexpr size_t kMaxOpening = 256;

  static constexpr Duration kStallTime = 10s;
  static constexpr size_t kMaxAllowedTargets = 4096;

  // The rules can outlast the connection by the time that it takes to remove them.
  struct RuleOwner final : Owner {
    RuleOwner(Connection& served, Client client, std::string unique_name)
        : Owner(std::move(client), std::move(unique_name)), connection(served) {}

    void deliver(const Rule& rule, BufferedStream stream, Admission admission) override {
      if (!ended) connection.offer(rule, std::move(stream), std::move(admission));
    }

    Connection& connection;
  };

  void ready(Stream& /*stream*/, int events) override;
  void take_bytes(std::string_view bytes);
  bool take_spliced();
  Status take(const Packet& packet, Pipes::Pipe* unseen = nullptr);
  Task<> open(uint32_t remote_id, uint32_t window, std::string service);
  Task<Result<BufferedStream>> open_target(std::string service);
  void offer(const Rule& rule, BufferedStream peer, Admission admission);
  DeviceStream& add_stream(BufferedStream peer, Admission admission);
  void changed(DeviceStream& stream);
  void review(DeviceStream& stream);
  void watch_or_end();
  bool has_room() const;

  bool congested() const { return backlog_ > kMaxBacklog || !overfull_.empty(); }

  void abort_fullest_stream();

  const Parts& parts_;
  DevicePtr device_;
  Transport& transport_;
  Address dialled_ = transport_.stream->socket()->local_address();
  DeviceStream::Wire wire_{transport_, parts_.relays, std::bind_front(&Connection::changed, this)};
  PacketReader reader_{transport_.terms.max_payload};
  OwnerPtr owner_;
  AllowedTargets allowed_targets_;
  bool checks_targets_ = false;

  uint32_t last_id_ = 0;
  std::map<uint32_t, DeviceStream> streams_;
  std::deque<uint32_t> turns_;   // streams with a packet to send, first come first served
  std::set<uint32_t> overfull_;  // streams whose client ignores flow control
  std::set<uint32_t> given_up_;  // our OPENs that the client may still accept
  size_t backlog_ = 0;           // of all streams
  size_t opening_ = 0;
  Timer stall_{[this] { abort_fullest_stream(); }};

  std::optional<std::string> winding_down_;
  Timer wind_down_end_{[this] { close(*winding_down_); }};
  std::optional<std::string> closed_;
  Event closing_;
  TaskSet tasks_;
};

}  // namespace adbproxy
