// A client that is logged in to a device port. To it we are the device.
#pragma once

#include <deque>
#include <set>

#include "proxy/device/login.h"
#include "proxy/device/stream.h"
#include "proxy/rules/core.h"

namespace adbproxy {

class Connection final : Watcher, Stream::Carrier {
 public:
  // `name` is unique among the owners of rules.
  Connection(const Core& core, DevicePtr device, Guest guest, const Ip& client, std::string name);
  ~Connection();

  // Sends our CNXN, serves until the connection ends, and says why it did.
  Task<std::string> run(std::string_view features);

  void close(std::string why);
  // Opens no more streams, and closes when the last has ended or at the deadline.
  void wind_down(std::string why, Deadline deadline);

  const Client& client() const;
  const DevicePtr& device() const { return device_; }
  const std::string& fingerprint() const { return guest_.fingerprint; }

 private:
  class RuleOwner;

  void ready(int fd, int events) override;
  void take_bytes(std::string_view bytes);
  bool take_spliced();
  Status take(const Packet& packet, Pipes::Pipe* unseen = nullptr);
  Task<> open(uint32_t remote_id, uint32_t window, std::string service);
  Patience patience();
  Task<Result<BufferedSocket>> open_reverse_command(std::string service);
  void offer(const Rule& rule, BufferedSocket peer, Admission admission);
  Stream& add_stream(BufferedSocket peer, Admission admission);

  const Terms& terms() const override { return guest_.terms; }
  void send(const Packet& packet) override;
  Pipes::Loan borrow_pipe() override;
  void send(const Packet& packet, Pipes::Pipe& unseen) override;
  void changed(Stream& stream) override;
  void review(Stream& stream);
  void settle();
  bool has_room() const;
  bool congested() const;
  void abort_fullest_stream();

  Core core_;
  DevicePtr device_;
  Guest guest_;
  Transport& transport_ = guest_.transport;
  PacketReader reader_;
  std::shared_ptr<RuleOwner> owner_;
  AllowedTargets allowed_targets_;
  bool checks_targets_ = false;

  uint32_t last_id_ = 0;
  std::map<uint32_t, Stream> streams_;
  std::deque<uint32_t> turns_;   // streams with a packet to send, first come first served
  std::set<uint32_t> overfull_;  // streams whose client ignores flow control
  std::set<uint32_t> given_up_;  // our OPENs that the client may still accept
  size_t backlog_ = 0;           // of all streams
  size_t opening_ = 0;
  Timer stall_;

  std::optional<std::string> winding_down_;
  Timer wind_down_end_;
  std::optional<std::string> closed_;
  Event closing_;
  TaskSet tasks_;
};

}  // namespace adbproxy
