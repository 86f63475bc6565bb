// The chunks that uploads have brought, and both ends' layers for such an upload.
#pragma once

#include <cstdint>
#include <functional>
#include <list>
#include <map>
#include <optional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/gate/gate.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"
#include "proxy/core/loop/task.h"
#include "proxy/core/net/buffered_stream.h"
#include "proxy/core/net/layer.h"
#include "proxy/core/net/stream.h"
#include "proxy/lab/cache/cached_stream.h"

namespace adbproxy {

// Both layers stand on the stream to the next hop, and change what is sent on it.

// The client's proxy's end. It turns an upload into records, and offers chunks in place of sending
// them.
class SendingLayer final : public Layer {
 public:
  // It is called at the first offer, so a download never pays for it.
  using OpenAnswers = std::function<Task<Result<BufferedStream>>()>;

  // `encoder` has had the bytes that went ahead of the stream.
  SendingLayer(StreamPtr lab, UploadEncoder encoder, std::string_view service,
               OpenAnswers open_answers, Trace* trace);

  void send_eof() override;

 private:
  Io take(std::string_view bytes) override;
  bool has_work() const override { return encoder_.has_output(); }
  void work() override;
  bool is_waiting() const override;
  Task<> listen();
  void flush();
  void check_answers();

  UploadEncoder encoder_;
  size_t plain_left_;  // a write that stays within this is not offered
  OpenAnswers open_answers_;
  Trace* trace_;  // may be null
  bool has_ended_ = false;
  std::optional<Error> lost_answers_;
  Timer flush_{[this] { flush(); }};
  std::optional<Task<>> listening_;
};

// A lab's chunks, of which those that were used longest ago make room.
class Cache {
 public:
  explicit Cache(size_t limit) : limit_(limit) {}

  // The lab's end, for the upload called `token`. It sees only the chunks of its `scope`.
  Status add_receiving_layer(BufferedStream& server, const std::string& token, std::string scope,
                             Trace* trace);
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
