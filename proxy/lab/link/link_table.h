// The links that others have dialled, by the tokens with which they can resume them.
#pragma once

#include <cstdint>
#include <deque>
#include <map>
#include <string>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/loop/sync.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/lab/link/link.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {

class LinkTable {
 public:
  // `restart` is what our links' streams are cut with when we stop, or do not know their link.
  explicit LinkTable(Error restart) : restart_(std::move(restart)) {}
  ~LinkTable();

  // These answer the greeting, and take `connection` unless they fail. A token works only with the
  // key that made it. The link counts against the limits for as long as it lasts.
  Status add(LinkPtr link, const Client& client, const LinkRequest& request,
             BufferedStream& connection, Admission& admission);
  Status resume(const Client& client, const LinkRequest& request, BufferedStream& connection);

  void evict(const Eviction& eviction);
  const Error& restart() const { return restart_; }

 private:
  struct Entry {
    LinkPtr link;
    Client client;
    Admission admission;
    uint64_t attempt = 0;
  };
  Task<> forget_at_end(std::string name);
  Error cause_of_end(const std::string& name) const;

  Error restart_;
  std::map<std::string, Entry> entries_;
  std::deque<std::pair<std::string, Error>> lost_;  // the latest first
  TaskSet tasks_;
};

}  // namespace adbproxy
