// Expected failures are return values.
#pragma once

#include <fmt/core.h>

#include <string>
#include <utility>
#include <variant>

namespace adbproxy {

struct Error {
  std::string text;
  bool verbatim = false;  // adb's own words, which must reach a client unchanged
};

template <class... Args>
Error error(fmt::format_string<Args...> format, Args&&... args) {
  return {fmt::format(format, std::forward<Args>(args)...)};
}

template <class... Args>
Error adb_error(fmt::format_string<Args...> format, Args&&... args) {
  return {fmt::format(format, std::forward<Args>(args)...), true};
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
