// The end of a link that dials, and dials again whenever the connection is lost.
#pragma once

#include <cstdint>
#include <string>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/stream.h"
#include "proxy/core/net/tcp.h"
#include "proxy/lab/link/dialer.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

class LinkCaller {
 public:
  // `dialer` must outlive it. With `on_stream` it joins a hub, which then opens the streams.
  // Otherwise the link ends by itself once it has had no stream for a moment.
  // Our own end cuts the streams with `farewell`.
  explicit LinkCaller(Dialer& dialer, Link::OnStream on_stream = {},
                      Error farewell = {"its adbproxy has stopped"});
  LinkCaller(const LinkCaller&) = delete;
  ~LinkCaller() { link_->end(farewell_); }

  const LinkPtr& link() const { return link_; }
  // Waits until the first connection is made or has failed. Streams that are opened at once then go
  // along with the greeting, and are cut with the answer if that is a refusal.
  Task<Status> wait_until_dialled();
  // Whether the other end has ever taken the link.
  bool was_accepted() const { return was_accepted_; }

 private:
  Task<> run();
  static Task<Result<uint64_t>> greet(BufferedStream& connection, std::string bytes, Duration time);
  void attach(BufferedStream connection);
  Task<> resume();
  Task<> wait_until_unneeded();

  Dialer& dialer_;
  LinkRequest::Verb verb_;
  LinkPtr link_;
  Error farewell_;
  const std::string token_ = random_token();
  uint64_t attempts_ = 0;
  bool is_dialled_ = false;
  bool was_accepted_ = false;
  Event dialled_;
  Route route_;
  StreamPtr silent_;  // to close it would tell the other end that we have died
  Task<> task_ = run();
};

}  // namespace adbproxy
