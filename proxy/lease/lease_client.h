// The holder's end of a lab's lease connection. It is open while it has leases to speak for.
#pragma once

#include <set>

#include "protocol/lease.h"
#include "proxy/net/buffered_socket.h"
#include "proxy/upstream/upstream.h"

namespace adbproxy {

class LeaseClient {
 public:
  // It may be called from inside ask(). A lease is known by `id` here, and by its token there.
  using OnNews = std::function<void(const std::string& id, LeaseStatus)>;

  LeaseClient(Upstream& upstream, OnNews on_news)
      : upstream_(upstream), on_news_(std::move(on_news)) {}

  void ask(const std::string& id, const LeaseRequest& ask, int64_t since);
  // A lease that has `lapsed` can still be asked for again.
  void drop(const std::string& id, bool lapsed = false);
  // Whether the lab has confirmed each drop that it was told of.
  bool is_settled() const { return dropping_.empty(); }

  Event settled;

 private:
  struct Entry {
    LeaseRequest ask;
    int64_t since;  // in wall_ms()
    std::string message() const;
  };
  Task<> keep_open();
  Task<LeaseStatus> open();
  Task<LeaseStatus> listen();
  Task<> keep_pinging();
  bool is_needed() const { return !asks_.empty() || !dropping_.empty(); }

  Upstream& upstream_;
  OnNews on_news_;
  std::map<std::string, Entry> asks_;
  std::map<std::string, std::string> ids_;  // by token
  std::set<std::string> dropping_;
  std::unique_ptr<Channel> channel_;
  std::unique_ptr<Channel> silent_;  // closing it would tell the lab that we have died
  Task<> task_;
};

}  // namespace adbproxy
