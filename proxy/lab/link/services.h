// The device services that only adbproxy knows, and what kind of stream any service opens.
#pragma once

#include <optional>
#include <string>
#include <string_view>

namespace adbproxy {

// With it, a proxy that holds a device hears what befalls that. The lab answers OKAY, and sends a
// frame of kDeviceLeft at each leave. Any byte asks for a last look, which kDeviceSeen concludes.
// Every other fault cuts the stream.
constexpr std::string_view kWatchService = "adbproxy-watch:";
constexpr std::string_view kDeviceLeft = "left";
constexpr std::string_view kDeviceSeen = "seen";

// Opens an emulator's console that needs no login.
constexpr std::string_view kConsoleService = "adbproxy-console:";

// The installs and `sync:`.
bool is_upload(std::string_view service);

// A service that wraps an upload, or without one, asks for the answers to that upload's offers.
struct CachedService {
  std::string token;
  std::string scope;  // whose chunks these are, according to the hubs on the way
  std::string service;

  // Nothing for any other service, and for one that wraps no upload.
  static std::optional<CachedService> parse(std::string_view text);
  std::string text() const;
};

enum class ServiceKind {
  shell,    // in packets, of which the last has the exit status
  sync,     // each request has a reply
  install,  // it ends with the word Success
  restart,  // the device answers, and then leaves
  socket,   // leads to a program on the device, as a forward does
  raw,      // only bytes, and adb takes any end for success
};

ServiceKind kind_of_service(std::string_view service);

// Whether nothing in it tells its client that it is complete.
inline bool hides_its_end(ServiceKind kind) {
  return kind == ServiceKind::raw || kind == ServiceKind::socket;
}

// Whether adb reports success at its start, and leaves a child behind that sends the rest.
bool is_incremental_install(std::string_view service);

// Whether the device may leave because of it, as at `adb root` or `adb shell reboot`. It would
// rather say yes too often.
bool mentions_restart(std::string_view service);

}  // namespace adbproxy
