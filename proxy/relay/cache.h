// The chunks that uploads have brought, and both ends' layers for such an upload.
#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <memory>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>

#include "protocol/cached_stream.h"
#include "protocol/result.h"
#include "proxy/gate/gate.h"
#include "proxy/loop/task.h"
#include "proxy/net/buffered_stream.h"
#include "proxy/relay/relay.h"

namespace adbproxy {

// The client's end. `open_answers` is called at the first offer, so a download never pays for it.
std::unique_ptr<Layer> make_sending_layer(
    std::string_view service, std::function<Task<Result<BufferedStream>>()> open_answers);

// A lab's chunks, of which those that were used longest ago make room.
class Cache {
 public:
  explicit Cache(size_t limit) : limit_(limit) {}

  // The lab's end, for the upload called `token`. It sees only the chunks of its `scope`.
  Result<std::unique_ptr<Layer>> make_receiving_layer(const std::string& token, std::string scope);
  // Takes the connection on which that upload's offers are answered.
  Status answer_on(const std::string& token, BufferedStream& peer, Admission& admission);

  size_t size() const { return size_; }
  size_t limit() const { return limit_; }
  uint64_t saved() const { return saved_; }

 private:
  class Receiving;
  using Entries = std::list<std::pair<std::string, Chunk>>;  // the latest to be used is last

  Chunk find(const std::string& key);
  void keep(std::string key, Chunk chunk);

  size_t limit_;
  size_t size_ = 0;
  uint64_t saved_ = 0;
  Entries entries_;
  std::unordered_map<std::string_view, Entries::iterator> index_;
  std::map<std::string, Receiving*> uploads_;
};

}  // namespace adbproxy
