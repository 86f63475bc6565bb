// A forward or a reverse, and who owns it.
#pragma once

#include <memory>
#include <string>

#include "proxy/gate/gate.h"
#include "proxy/upstream/devices.h"

namespace adbproxy {

struct Rule;

// A client address, a link or a device-port connection. Owners with the same name are the same.
class Owner : public Client {
 public:
  Owner(Client client, std::string unique_name)
      : Client(std::move(client)), name(std::move(unique_name)) {}
  virtual ~Owner() = default;

  // Whether this owner may have a reverse to `target`.
  virtual Status check_target(std::string_view /*target*/) const { return {}; }
  // Takes a connection that the device made to one of this owner's reverses.
  virtual void deliver(const Rule& rule, BufferedSocket stream, Admission admission) = 0;
  // Someone else has taken the reverse's socket on the device.
  virtual void lost(const Rule& /*rule*/) {}

  const std::string name;
  bool ended = false;
};
using OwnerPtr = std::shared_ptr<Owner>;

struct Rule {
  enum class Kind { forward, reverse };
  Kind kind;
  uint64_t number;
  OwnerPtr owner;
  DevicePtr device;
  std::string source;    // the socket that listens: the client's for a forward, else the device's
  std::string target;    // as the client typed it
  std::string listener;  // our own; empty for a reverse that arrives over a link
  Quota::Slot slot;
  uint64_t place_in_list = number;  // a rebind keeps the old rule's, as in adb
  std::string_view evicted{};       // why it must go

  const char* kind_name() const { return kind == Kind::forward ? "forward" : "reverse"; }
  // The two specs under adb's names: LOCAL is the client's side, and REMOTE the device's.
  const std::string& local() const { return kind == Kind::forward ? source : target; }
  const std::string& remote() const { return kind == Kind::forward ? target : source; }
  std::string text() const { return fmt::format("{} {} -> {}", kind_name(), source, target); }
};

}  // namespace adbproxy
