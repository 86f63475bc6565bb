#include "proxy/lab/fleet/device_notes.h"

#include <cstdlib>
#include <optional>

#include "protocol/socket_spec.h"
#include "protocol/text.h"
#include "proxy/core/net/address.h"

namespace adbproxy {

// As the server does, this ignores what follows the port.
std::string endpoint_of(std::string_view serial) {
  if (consume(serial, "emulator-"))
    return Address(Ip::loopback4(), parse_number<uint16_t>(serial).value_or(0) + 1).text();
  size_t colon = serial.ends_with(']') ? npos : serial.rfind(':');
  auto host = parse_host_port(std::string(serial.substr(0, colon)) + ":0");
  auto ip = !host ? std::nullopt : host->is_own_port() ? Ip::loopback4() : Ip::parse(host->name);
  long port = colon == npos
                  ? 5555
                  : std::strtol(std::string(serial.substr(colon + 1)).c_str(), nullptr, 10);
  return ip ? Address(ip->is_loopback() || ip->is_wildcard() ? Ip::loopback4() : *ip, port).text()
            : "";
}

}  // namespace adbproxy
