#include "proxy/lab/device/packet.h"

#include <algorithm>
#include <utility>

#include "protocol/bytes.h"
#include "protocol/text.h"

namespace adbproxy {
namespace {

// A banner is TYPE:SERIAL:KEY=VALUE;KEY=VALUE...
std::string_view features_in(std::string_view banner) {
  std::string_view properties = cut(cut(cut(banner, '\0').first, ':').second, ':').second;
  for (std::string_view property : split(properties, ';')) {
    if (consume(property, "features=")) return property;
  }
  return {};
}

// A device's own text must not add a field to the banner.
std::string banner_value(std::string_view text) {
  std::string value(text.substr(0, 255));
  std::ranges::replace_if(
      value, [](char c) { return c == ':' || c == ';' || c == '=' || c == '\0'; }, '_');
  return value;
}

}  // namespace

std::string packet_header(const Packet& packet, bool with_checksum) {
  uint32_t checksum = 0;
  if (with_checksum) {
    for (unsigned char byte : packet.payload) checksum += byte;
  }
  auto command = static_cast<uint32_t>(packet.command);
  auto length = static_cast<uint32_t>(packet.size());
  std::string header;
  header.reserve(kHeaderSize);
  for (uint32_t word : {command, packet.arg0, packet.arg1, length, checksum, ~command})
    header += store_le(word);
  return header;
}

std::string command_name(Command command) { return store_le(static_cast<uint32_t>(command)); }

bool PacketReader::collect(std::string_view& input, size_t size) {
  std::string_view piece = input.substr(0, size - collected_.size());
  collected_ += piece;
  input.remove_prefix(piece.size());
  return collected_.size() == size;
}

Status PacketReader::start_packet() {
  auto word = [&](size_t i) {
    return load_le<uint32_t>(std::string_view(collected_).substr(4 * i));
  };
  if (word(0) != ~word(5)) return error("not an adb packet: bad magic");
  length_ = word(3);
  if (length_ > max_payload_) {
    return error("a packet of {} bytes is over the limit of {}", length_, max_payload_);
  }
  current_ = Packet{static_cast<Command>(word(0)), word(1), word(2)};
  collected_.clear();
  return {};
}

Result<std::optional<Packet>> PacketReader::next(std::string_view& input) {
  std::optional<Packet> packet;
  // The swap gives the memory back, which clear() would keep.
  if (std::exchange(delivered_, false)) std::string().swap(collected_);
  if (!current_) {
    if (!collect(input, kHeaderSize)) return packet;
    if (auto started = start_packet(); !started) return started.error();
  }
  if (current_->command == Command::wrte) {
    if (input.empty() && length_ > 0) return packet;
    std::string_view piece = input.substr(0, length_);
    input.remove_prefix(piece.size());
    packet = skip(piece.size());
    packet->payload = piece;
    packet->unseen = 0;
  } else if (collect(input, length_)) {
    packet.swap(current_);
    packet->payload = collected_;
    delivered_ = true;
  }
  return packet;
}

Packet PacketReader::skip(size_t size) {
  Packet piece = *current_;
  length_ -= size;
  piece.unseen = size;
  piece.complete = length_ == 0;
  if (piece.complete) current_.reset();
  return piece;
}

Result<Terms> negotiate(const Packet& cnxn) {
  if (cnxn.command != Command::cnxn) {
    return error("expected CNXN, got {}", command_name(cnxn.command));
  }
  if (cnxn.arg0 < kVersionWithChecksums) return error("unknown adb version {:#x}", cnxn.arg0);
  if (cnxn.arg1 < kMinPayload) {
    return error("a max payload of {} is below {}", cnxn.arg1, kMinPayload);
  }
  std::string_view features = features_in(cnxn.payload);
  return Terms{std::min(cnxn.arg0, kVersion), std::min(cnxn.arg1, kMaxPayload),
               list_has(features, "delayed_ack"), list_has(features, "sendrecv_v2")};
}

bool is_googles_adb(const Terms& terms, const Packet& open) {
  return terms.has_modern_features && open.payload.ends_with('\0');
}

std::string device_banner(const DeviceInfo& device, std::string_view features, const Terms& terms) {
  std::string banner = fmt::format(
      "{}::ro.product.name={};ro.product.model={};ro.product.device={};features=", device.state,
      banner_value(device.product), banner_value(device.model), banner_value(device.device));
  for (std::string_view feature : split(features, ',')) {
    bool fits = banner.size() < kMinPayload - 512;
    if (fits && feature != "delayed_ack") banner += banner_value(feature) + ',';
  }
  if (terms.delayed_ack) banner += "delayed_ack";
  if (banner.ends_with(',')) banner.pop_back();
  return banner;
}

}  // namespace adbproxy
