// An upload that leaves out the chunks which the lab has. adbproxy-protocols(7) gives the wire
// form.
#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"

namespace adbproxy {

constexpr size_t kMinChunk = 2 << 10;
constexpr size_t kMaxChunk = 32 << 10;

// Finds the ends of chunks by their content, so that the same bytes make the same chunks wherever
// they stand in a stream. Both ends of a link depend on these very cuts only for their savings.
class Chunker {
 public:
  // How many of `bytes` complete the chunk under way, or nothing if it goes on after them all.
  std::optional<size_t> find_end(std::string_view bytes);

 private:
  size_t size_ = 0;
  uint64_t hash_ = 0;  // of the last 64 bytes
};

// How far the sender may be ahead of the oldest chunk that the lab may still ask for.
constexpr size_t kCacheWindow = 8 << 20;
// The most that either end hashes or hands on at once.
constexpr size_t kCacheTurn = 128 << 10;

// The sender's end. It offers each chunk by its digest, and keeps it until the lab has answered.
// It goes on offering meanwhile, so that a round trip is paid once and not for each chunk.
class UploadEncoder {
 public:
  // A chunk is offered when it is complete. What is left waits for more, or for flush().
  void write(std::string_view bytes);
  // Sends what is left and `bytes` as they are. The chunks' ends stay where they would have been.
  void flush(std::string_view bytes = {});
  void finish();
  Status take_answers(std::string_view answers);

  // The next bytes for the lab.
  std::string take_output();
  bool has_output() const {
    return !output_.empty() || answered_ > 0 || (stage_ == Stage::finishing && offers_.empty());
  }
  bool has_room() const { return ahead_ < kCacheWindow && output_.empty(); }
  bool awaits_answers() const { return answered_ < offers_.size(); }
  bool is_done() const { return stage_ == Stage::done; }
  uint64_t saved() const { return saved_; }

 private:
  struct Offer {
    std::string chunk;
    size_t fresh;   // how much of it had not been sent
    size_t weight;  // in the window, with the plain bytes after it
    bool is_needed = false;
  };
  enum class Stage { open, finishing, done };

  Chunker chunker_;
  std::string chunk_;  // under way
  size_t sent_ = 0;    // of it
  std::deque<Offer> offers_;
  size_t answered_ = 0;
  size_t ahead_ = 0;
  std::string output_;
  Stage stage_ = Stage::open;
  uint64_t saved_ = 0;
};

using Chunk = std::shared_ptr<const std::string>;

// The lab's end. It hands the pieces on in their order, whether they come from the store or from
// the sender, and trusts no chunk that it has not hashed.
class UploadDecoder {
 public:
  // By SHA-256. `keep` is only ever given a chunk with its true digest.
  struct Store {
    std::function<Chunk(std::string_view digest)> find;
    std::function<void(std::string_view digest, Chunk)> keep;
  };

  explicit UploadDecoder(Store store) : store_(std::move(store)) {}

  void write(std::string_view bytes) { input_.erase(0, std::exchange(read_, 0)).append(bytes); }
  // The next bytes for the device. Answers for the sender are appended to `answers`.
  Result<std::string> take_output(std::string& answers);
  // Whether take_output() has work, though that need not yield bytes. If not, it wants input.
  bool is_busy() const;
  bool is_done() const { return has_end_ && !is_busy() && pieces_.empty(); }
  uint64_t saved() const { return saved_; }

 private:
  // It holds on to its chunk, so eviction cannot harm a stream.
  struct Piece {
    Chunk chunk;
    size_t size;
    size_t skip = 0;
    std::string digest{};
  };
  Status take_record(char kind, std::string_view body, std::string& answers);

  Store store_;
  std::string input_;
  size_t read_ = 0;  // of it
  std::deque<Piece> pieces_;
  std::deque<Piece*> missing_;
  size_t weight_ = 0;
  bool has_end_ = false;
  uint64_t saved_ = 0;
};

}  // namespace adbproxy
