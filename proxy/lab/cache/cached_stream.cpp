#include "proxy/lab/cache/cached_stream.h"

#include <array>

#include "protocol/bytes.h"
#include "protocol/text.h"
#include "proxy/lab/common/digest.h"

namespace adbproxy {
namespace {

// One position in 6 Ki is an end, which makes chunks of about 8 KiB.
constexpr uint64_t kEndBelow = UINT64_MAX / (6 << 10);

// Any fixed numbers that look random will do.
constexpr auto kByteHashes = [] {
  std::array<uint64_t, 256> hashes{};
  uint64_t state = 5038;
  for (uint64_t& hash : hashes) {
    for (int half = 0; half < 2; half++) {
      state = state * 6364136223846793005U + 1442695040888963407U;
      hash = hash << 32 | state >> 32;
    }
  }
  return hashes;
}();

constexpr size_t kDigestSize = 32;
constexpr size_t kRecordHead = 3;
constexpr size_t kRecordsPerTurn = 256;
// What a piece counts for in the window besides its bytes, which bounds the number of tiny ones.
constexpr size_t kPieceWeight = 256;

enum RecordKind : char { kPlain = 'P', kOffer = 'O', kData = 'D', kEnd = 'E' };
enum Answer : char { kHave = 'H', kNeed = 'N' };

void add_record(std::string& output, RecordKind kind, std::string_view body) {
  output.append(1, kind).append(store_le<uint16_t>(body.size())).append(body);
}

// Nothing while it is partial.
std::optional<std::string_view> record_body(std::string_view input) {
  if (input.size() < kRecordHead) return std::nullopt;
  size_t size = load_le<uint16_t>(input.substr(1));
  if (input.size() < kRecordHead + size) return std::nullopt;
  return input.substr(kRecordHead, size);
}

}  // namespace

std::optional<size_t> Chunker::find_end(std::string_view bytes) {
  bytes = bytes.substr(0, kMaxChunk - size_);
  uint64_t hash = hash_;
  size_t at = size_ < kMinChunk ? kMinChunk - size_ : 0;
  bool found = false;
  while (at < bytes.size() && !found) {
    // Each doubling pushes the oldest of 64 bytes out of the hash.
    hash = hash * 2 + kByteHashes[static_cast<uint8_t>(bytes[at++])];
    found = hash < kEndBelow;
  }
  if (found || size_ + bytes.size() == kMaxChunk) {
    *this = {};
    return at;
  }
  size_ += bytes.size();
  hash_ = hash;
  return std::nullopt;
}

void UploadEncoder::write(std::string_view bytes) {
  while (auto end = chunker_.find_end(bytes)) {
    chunk_ += bytes.substr(0, *end);
    bytes.remove_prefix(*end);
    add_record(output_, kOffer,
               sha256(chunk_) + store_le<uint16_t>(chunk_.size()) + store_le<uint16_t>(sent_));
    size_t size = chunk_.size();
    offers_.push_back({std::exchange(chunk_, ""), size - sent_, size + kPieceWeight});
    sent_ = 0;
    ahead_ += offers_.back().weight;
  }
  chunk_ += bytes;
}

void UploadEncoder::flush(std::string_view bytes) {
  for (bool more = true; more;) {
    auto end = chunker_.find_end(bytes);
    chunk_ += bytes.substr(0, end.value_or(npos));
    bytes.remove_prefix(end.value_or(bytes.size()));
    if (std::string_view fresh = std::string_view(chunk_).substr(sent_); !fresh.empty()) {
      add_record(output_, kPlain, fresh);
      // The lab holds plain bytes only while they stand behind an offer.
      size_t weight = offers_.empty() ? 0 : fresh.size() + kPieceWeight;
      if (weight > 0) offers_.back().weight += weight;
      ahead_ += weight;
    }
    more = end.has_value();
    if (more) chunk_.clear();
    sent_ = chunk_.size();
  }
}

void UploadEncoder::finish() {
  flush();
  stage_ = Stage::finishing;
}

Status UploadEncoder::take_answers(std::string_view answers) {
  for (char answer : answers) {
    if (!awaits_answers() || (answer != kHave && answer != kNeed))
      return error("the lab's answer fits no offer");
    offers_[answered_++].is_needed = answer == kNeed;
  }
  return {};
}

std::string UploadEncoder::take_output() {
  for (; answered_ > 0 && output_.size() < kCacheTurn; answered_--) {
    const Offer& offer = offers_.front();
    if (offer.is_needed) add_record(output_, kData, offer.chunk);
    saved_ += offer.is_needed ? 0 : offer.fresh;
    ahead_ -= offer.weight;
    offers_.pop_front();
  }
  if (stage_ == Stage::finishing && offers_.empty()) {
    add_record(output_, kEnd, {});
    stage_ = Stage::done;
  }
  return std::exchange(output_, "");
}

bool UploadDecoder::is_busy() const {
  return (!pieces_.empty() && pieces_.front().chunk) ||
         record_body(std::string_view(input_).substr(read_));
}

// Records are read only while nothing can be handed on, so a slow device holds the sender up.
Result<std::string> UploadDecoder::take_output(std::string& answers) {
  std::string output;
  for (size_t records = 0; output.size() < kCacheTurn && records < kRecordsPerTurn;) {
    if (!pieces_.empty() && pieces_.front().chunk) {
      output.append(*pieces_.front().chunk, pieces_.front().skip);
      weight_ -= pieces_.front().size + kPieceWeight;
      pieces_.pop_front();
      continue;
    }
    auto body = record_body(std::string_view(input_).substr(read_));
    if (!body) break;
    if (auto taken = take_record(input_[read_], *body, answers); !taken) return taken.error();
    read_ += kRecordHead + body->size();
    records++;
  }
  if (read_ == input_.size()) {
    read_ = 0;
    std::string().swap(input_);
  }
  return output;
}

Status UploadDecoder::take_record(char kind, std::string_view body, std::string& answers) {
  if (has_end_) return error("the upload goes on after its end");
  if (kind == kEnd) {
    has_end_ = true;
    return missing_.empty() ? Status{} : error("the upload ends without a chunk that it offered");
  }
  if (kind == kData) {
    if (missing_.empty() || body.size() != missing_.front()->size ||
        sha256(body) != missing_.front()->digest) {
      return error("a chunk is not the one that was offered");
    }
    missing_.front()->chunk = std::make_shared<std::string>(body);
    store_.keep(missing_.front()->digest, missing_.front()->chunk);
    missing_.pop_front();
    return {};
  }
  Piece piece{nullptr, body.size()};
  if (kind == kPlain) {
    piece.chunk = std::make_shared<std::string>(body);
  } else if (kind == kOffer && body.size() == kDigestSize + 4) {
    std::string_view digest = body.substr(0, kDigestSize);
    piece = {store_.find(digest), load_le<uint16_t>(body.substr(kDigestSize)),
             load_le<uint16_t>(body.substr(kDigestSize + 2)), std::string(digest)};
    if (piece.skip > piece.size || (piece.chunk && piece.chunk->size() != piece.size))
      return error("an offer has the wrong size");
    answers.push_back(piece.chunk ? kHave : kNeed);
    saved_ += piece.chunk ? piece.size - piece.skip : 0;
  } else {
    return error("not a record of a cached upload");
  }
  weight_ += piece.size + kPieceWeight;
  if (weight_ > kCacheWindow + 4 * kCacheTurn) return error("the sender is beyond its window");
  if (Piece& queued = pieces_.emplace_back(std::move(piece)); !queued.chunk)
    missing_.push_back(&queued);
  return {};
}

}  // namespace adbproxy
