#include "proxy/lab/link/link_session.h"

namespace adbproxy {

// A stock server and a proxy before 0.4.0 each refuse a link in their own words.
bool Carrier::is_refused() const {
  if (is_stale_ || !link() || link()->state() != Link::State::ended) return false;
  Error refusal = *link()->trouble();
  return refusal.from == Error::From::adb || refusal.kind == Error::Kind::unknown_request;
}

void Carrier::use_link() {
  if (is_refused()) renew_link();
  uses_link_ = true;
}

bool Carrier::uses_link() const { return uses_link_ && !is_refused(); }

Task<Result<BufferedStream>> Carrier::open() {
  if (!uses_link()) co_return co_await dialer_.dial();
  if (joins_ && (!joined_ || joined_->state() == Link::State::ended))
    co_return error("it has not joined");
  if (joins_) co_return BufferedStream(joined_->open());
  if (is_stale_ || !link() || link()->state() == Link::State::ended) {
    // Someone may still be waking from its wait for the last one.
    auto is_spent = [this](const LinkCaller& caller) {
      return &caller != &callers_.back() && caller.link()->state() == Link::State::ended;
    };
    callers_.remove_if(is_spent);
    callers_.emplace_back(dialer_);
    is_stale_ = false;
  }
  LinkPtr current = link();
  if (Status dialled = co_await callers_.back().wait_until_dialled(); !dialled)
    co_return dialled.error();
  co_return BufferedStream(current->open());
}

Task<Result<BufferedStream>> Carrier::open_afresh() {
  return uses_link() ? open() : dialer_.connect_to_any();
}

}  // namespace adbproxy
