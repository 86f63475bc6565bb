// Reads a request exactly as the adb server will.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

#include "protocol/result.h"
#include "protocol/text.h"

namespace adbproxy {

// Which device a request means.
struct Selector {
  enum class By { any, usb, local, serial, id };
  By by = By::any;
  std::string serial{};
  uint64_t id = 0;

  static Selector of_id(uint64_t id) { return {By::id, {}, id}; }

  // The request that picks it. Unless `by` is id, its OKAY is followed by the transport id.
  std::string request() const;
};

// What a request is, as far as we must treat it differently. It points into the request's text.
struct Request {
  enum class Kind {
    service,   // goes to the picked device
    reverse,   // reverse:COMMAND
    pick,      // picks a device; another request follows
    tport,     // the same, and the reply carries the transport id
    forward,   // adds, removes or lists forwards
    version,   // asks for the server's version
    kill,      // stops the server
    drop_all,  // drops many devices at once
    manage,    // connects or drops one device
    own,       // adbproxy:COMMAND, which no adb server knows
    host,      // anything else for the server, known or not
  };
  Kind kind = Kind::service;
  Selector selector{};
  std::string_view command{};  // the text after its prefixes

  // Clients repeat these with no pause when they fail.
  bool tracks() const { return kind == Kind::host && command.starts_with("track-devices"); }
  // The server answers both kinds from a thread. One that dials outlasts a client who hangs up.
  bool waits() const { return kind == Kind::host && command.starts_with("wait-for-"); }
  bool dials() const {
    return kind == Kind::manage &&
           (command.starts_with("connect:") || command.starts_with("pair:"));
  }
  bool is_about_all_devices() const {
    return waits() || tracks() || list_has("devices,devices-l,host-features", command);
  }
};

// Fails for a request that is malformed, or that adb versions read in different ways.
Result<Request> classify(std::string_view text);

// Whether no server, present or future, can take `text` for a command of its own.
bool is_device_service(std::string_view text);

// Whether the service's stream is in packets, of which the last has the exit status.
bool is_shell_v2(std::string_view service);

}  // namespace adbproxy
