// The packets between an adb server and a device.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "protocol/device_list.h"
#include "protocol/frame.h"
#include "protocol/result.h"

namespace adbproxy {

enum class Command : uint32_t {
  cnxn = 0x4e584e43,
  auth = 0x48545541,
  stls = 0x534c5453,
  open = 0x4e45504f,
  okay = 0x59414b4f,
  wrte = 0x45545257,
  clse = 0x45534c43,
};

constexpr size_t kHeaderSize = 24;
constexpr uint32_t kVersionWithChecksums = 0x01000000;
constexpr uint32_t kVersion = 0x01000001;
constexpr uint32_t kStlsVersion = 0x01000000;
constexpr uint32_t kAuthToken = 1;
constexpr uint32_t kAuthPublicKey = 3;

// Its payload is a view of the bytes that were read.
struct Packet {
  Command command{};
  uint32_t arg0 = 0;
  uint32_t arg1 = 0;
  std::string_view payload{};
  bool complete = true;  // false for each piece of a WRTE but its last
  size_t unseen = 0;     // bytes of payload that do not pass through our memory

  size_t size() const { return payload.size() + unseen; }
};

std::string packet_header(const Packet& packet, bool with_checksum);
std::string command_name(Command command);

// Cuts a byte stream into packets. A WRTE comes in pieces as it arrives, and is never copied.
class PacketReader {
 public:
  explicit PacketReader(uint32_t max_payload) : max_payload_(max_payload) {}

  // Takes bytes off the front of `input` until it has a packet or `input` is empty. The payload is
  // valid until the next call.
  Result<std::optional<Packet>> next(std::string_view& input);

  // How much of a WRTE's payload is still to come.
  size_t payload_due() const {
    return current_ && current_->command == Command::wrte ? length_ : 0;
  }
  // Like next(), for up to that many bytes that the caller has moved by itself.
  Packet skip(size_t size);

 private:
  bool collect(std::string_view& input, size_t size);
  Status start_packet();

  uint32_t max_payload_;
  std::string collected_;
  bool delivered_ = false;  // `collected_` is the payload that was last handed out
  std::optional<Packet> current_;
  size_t length_ = 0;  // of the payload; of what is left of it for a WRTE
};

// What the two sides agree on after a client's CNXN.
struct Terms {
  uint32_t version = kVersionWithChecksums;
  uint32_t max_payload = kMinPayload;
  bool delayed_ack = false;
  bool has_modern_features = false;  // see is_googles_adb
};

Result<Terms> negotiate(const Packet& cnxn);

// Whether the sender of `open` is a Google adb that may check reverse targets: see AllowedTargets.
// It lists sendrecv_v2, which came before that check, and ends a service with a NUL for the sake of
// old devices. Tango does only the first, and dadb and adb_shell only the second.
bool is_googles_adb(const Terms& terms, const Packet& open);

// `features` are the device's. delayed_ack belongs to one hop, so `terms` decide on it.
std::string device_banner(const DeviceInfo& device, std::string_view features, const Terms& terms);

}  // namespace adbproxy
