#include "proxy/lab/link/resumable_pipe.h"

#include <algorithm>
#include <utility>

#include "protocol/bytes.h"

namespace adbproxy {

constexpr size_t kRecordHeadSize = 8;
constexpr size_t kMaxRecordBody = 256 << 10;
// Fewer bytes are acknowledged along with our next record, which a ping brings at the latest.
constexpr uint64_t kMaxUntold = 256 << 10;

ResumablePipe::Output ResumablePipe::output() {
  bool is_between_records = head_out_.empty() && body_out_ == 0;
  std::string_view next = unsent() == 0 ? "" : replay_.peek(sent_ - acknowledged_);
  if (is_between_records && (!next.empty() || owes_record_ || received_ - told_ >= kMaxUntold)) {
    body_out_ = std::min(next.size(), kMaxRecordBody);
    head_out_ = store_le<uint32_t>(body_out_) + store_le<uint32_t>(received_);
    told_ = received_;
    owes_record_ = false;
  }
  return {head_out_, next.substr(0, body_out_)};
}

void ResumablePipe::note_sent(size_t size) {
  size_t of_head = std::min(size, head_out_.size());
  head_out_.erase(0, of_head);
  body_out_ -= size - of_head;
  sent_ += size - of_head;
}

Result<std::string_view> ResumablePipe::take(std::string_view& input) {
  if (body_in_ == 0) {
    std::string_view more = input.substr(0, kRecordHeadSize - head_in_.size());
    head_in_ += more;
    input.remove_prefix(more.size());
    if (head_in_.size() < kRecordHeadSize) return std::string_view();
    std::string head = std::exchange(head_in_, {});
    body_in_ = load_le<uint32_t>(head);
    if (body_in_ > kMaxRecordBody) return error("a record of {} bytes is too long", body_in_);
    // A record has only the low half of the position, which is never far ahead of ours.
    uint32_t newly = load_le<uint32_t>(head.substr(4)) - static_cast<uint32_t>(acknowledged_);
    if (Status taken = acknowledge(acknowledged_ + newly); !taken) return taken.error();
  }
  std::string_view body = input.substr(0, body_in_);
  input.remove_prefix(body.size());
  body_in_ -= body.size();
  received_ += body.size();
  return body;
}

Status ResumablePipe::acknowledge(uint64_t position) {
  if (position < acknowledged_ || position > sent_)
    return error("it claims {} bytes, where {} to {} are possible", position, acknowledged_, sent_);
  replay_.drop(position - acknowledged_);
  acknowledged_ = position;
  return {};
}

Status ResumablePipe::resume(uint64_t peer_received) {
  if (Status taken = acknowledge(peer_received); !taken) return taken;
  sent_ = acknowledged_;
  told_ = received_;
  head_out_.clear();
  head_in_.clear();
  body_out_ = 0;
  body_in_ = 0;
  return {};
}

}  // namespace adbproxy
