// Expected failures are return values.
#pragma once

#include <fmt/core.h>

#include <string>
#include <string_view>
#include <utility>
#include <variant>

namespace adbproxy {

// Its text is for people. Code goes by its kind, and by whose words these are.
struct Error {
  enum class Kind {
    other,
    closed,           // the peer has left in good order, which is nothing to report
    not_found,        // no such device or rule
    held,             // the device is leased, being reset or set aside
    cannot_bind,      // a rule's socket cannot be opened
    cannot_rebind,    // another rule has it
    busy,             // a limit was met, and that can pass
    unlisted_key,     // the lab does not know us
    wrong_peer,       // it is not the lab that was meant, and waiting will not change that
    unknown_request,  // the other adbproxy is older
    no_cache,
    loop,  // proxies are each other's upstreams
    // Why a stream was cut, or a job disturbed.
    device_lost,
    server_lost,  // the adb server has stopped
    lab_lost,     // the lab's adbproxy has
    hub_lost,
    link_lost,  // the network has been away for too long
    lease_lost,
  };
  enum class From { us, proxy, adb };

  std::string text;
  Kind kind = Kind::other;
  From from = From::us;  // adb's own words must reach a client unchanged

  Error as(Kind new_kind) const { return {text, new_kind, from}; }
  // Whether the upstream has answered so, or would have. Otherwise the failure is our own.
  bool is_answer() const { return from != From::us; }
  // Our own failure of the same kind, as "CONTEXT: TEXT".
  Error within(std::string_view context) const {
    return {fmt::format("{}: {}", context, text), kind};
  }
};

template <class... Args>
Error error(fmt::format_string<Args...> format, Args&&... args) {
  return {fmt::format(format, std::forward<Args>(args)...)};
}

// A failure as adb itself words it.
template <class... Args>
Error adb_error(fmt::format_string<Args...> format, Args&&... args) {
  return {fmt::format(format, std::forward<Args>(args)...), Error::Kind::other, Error::From::adb};
}

template <class T>
class [[nodiscard]] Result {
 public:
  Result() = default;
  Result(T value) : state_(std::move(value)) {}
  Result(Error error) : state_(std::move(error)) {}

  explicit operator bool() const { return state_.index() == 0; }
  T& operator*() { return std::get<T>(state_); }
  const T& operator*() const { return std::get<T>(state_); }
  T* operator->() { return &**this; }
  const T* operator->() const { return &**this; }
  const Error& error() const { return std::get<Error>(state_); }

 private:
  std::variant<T, Error> state_;
};

// Success without a value is `Status{}`.
using Status = Result<std::monostate>;

}  // namespace adbproxy
