// A link's stream, which from above looks like a socket.
#pragma once

#include <cstdint>
#include <span>
#include <string_view>

#include "protocol/result.h"
#include "proxy/core/gate/budget.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/multiplexer.h"

namespace adbproxy {

class Link::LinkStream final : public Stream {
 public:
  LinkStream(LinkPtr link, MuxStream& stream);
  LinkStream(const LinkStream&) = delete;
  ~LinkStream() override;

  Io receive(std::span<char> buffer) override;
  Io send(std::string_view bytes) override;
  Io send_corked(std::string_view bytes) override;
  void send_eof() override;
  bool cut_off(const Error& cause) override;
  Error cause_of(Io failure) const override;
  void watch(Watcher* watcher, int events) override;
  bool hung_up() const override { return stream_.peer() != MuxStream::Peer::open; }
  // A stream that is over has its cause to report, which no deadline may overtake.
  bool is_delayed() const override {
    return stream_.is_over() || (!is_tied_ && link_->is_delayed());
  }

  void assign(JobId job) { link_->mux_.assign(stream_, job); }
  void tie() { is_tied_ = true; }
  bool is_tied() const { return is_tied_; }
  // Its turn has come, for its news or for room. These may destroy it.
  void report();
  void report_room();

 private:
  Io failure() const;
  int events_now() const;
  void ask_for_turn();

  LinkPtr link_;
  MuxStream& stream_;
  // What we could not take, and so waits in the sender's memory.
  Budget::Charge left_over_{link_->budget_, Budget::For::need};
  Watcher* watcher_ = nullptr;
  uint8_t wanted_ = 0;
  bool is_tied_ = false;
  bool waits_for_turn_ = false;
  bool waits_for_room_ = false;
  bool has_told_failure_ = false;
};

}  // namespace adbproxy
