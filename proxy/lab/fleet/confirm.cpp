#include "proxy/lab/fleet/confirm.h"

namespace adbproxy {

Io ConfirmLayer::receive(std::span<char> buffer) {
  if (!end_) {
    Io io = Layer::receive(buffer);
    if (!io.ended()) return io;
    end_ = io;
    asking_ = ask();
    rewatch();
  }
  if (!outcome_) return {0, EAGAIN};
  return *outcome_ ? *end_ : Io{0, ECONNRESET};
}

Io ConfirmLayer::take(std::string_view bytes) {
  if (!bytes.empty()) has_upload_ = true;
  return write(bytes);
}

Error ConfirmLayer::cause_of(Io failure) const {
  return outcome_ && !*outcome_ ? outcome_->error() : Layer::cause_of(failure);
}

// The end stays readable, so watching for it again wakes the reader.
Task<> ConfirmLayer::ask() {
  outcome_ = co_await confirm_(has_upload_);
  rewatch();
}

}  // namespace adbproxy
