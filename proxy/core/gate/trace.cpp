#include "proxy/core/gate/trace.h"

#include <algorithm>

#include "protocol/frame.h"
#include "protocol/text.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"
#include "proxy/core/loop/system.h"

namespace adbproxy {
namespace {

constexpr size_t kDumpBytes = 64;
constexpr size_t kRowBytes = 16;
constexpr size_t kTextBytes = 4096;
constexpr size_t kServiceBytes = 200;

// A pairing code is a secret, and so is each token in a request of adbproxy's own.
std::string without_secrets(std::string_view request) {
  size_t pairing = request.starts_with("host") ? request.find(":pair:") : npos;
  if (pairing != npos) return fmt::format("{}:pair:...", request.substr(0, pairing));
  std::string shown(request);
  if (!request.starts_with("adbproxy") && !contains(request, ":adbproxy:")) return shown;
  for (std::string_view part : split(request, ':')) {
    if (is_token(part)) shown.replace(shown.find(part), part.size(), "...");
  }
  return shown;
}

std::string describe_reply(std::string_view bytes) {
  std::string text;
  while (!bytes.empty()) {
    std::string_view word = bytes.substr(0, 4);
    if (consume(bytes, "OKAY") || consume(bytes, "FAIL")) {
      text += fmt::format(" {}", word);
      continue;
    }
    auto framed = take_frame(bytes);
    text += fmt::format(" \"{}\"", framed && *framed ? **framed : std::exchange(bytes, {}));
  }
  return std::string(trim(text));
}

}  // namespace

Trace::Trace(uint64_t number, std::string client, bool decode)
    : number_(number), client_(std::move(client)), decode_(decode), start_(now_ms()) {
  if (decode_) log::trace("#{} connection for {}", number_, client_);
}

Trace::~Trace() {
  std::string line = fmt::format(
      "#{} {}{}{}: {}: {} bytes in, {} out, {:.3f} s, {}", number_, client_,
      serial_.empty() ? "" : " on ", serial_, service_, bytes_[kFromClient], bytes_[kToClient],
      static_cast<double>(now_ms() - start_) / 1000, ending_.empty() ? "closed" : ending_);
  if (!remark_.empty()) line += ", " + remark_;
  if (decode_ || !quiet_) log::write(decode_ ? log::Level::trace : log::Level::detail, "", line);
}

void Trace::request(std::string_view text) {
  std::string shown = without_secrets(text);
  service_ = shown.substr(0, kServiceBytes);
  note(kFromClient, shown);
}

void Trace::reply(std::string_view bytes) {
  std::string text = describe_reply(bytes);
  if (bytes.starts_with("FAIL") || bytes.starts_with("OKAYFAIL")) ended(text);
  note(kToClient, text);
}

void Trace::note(Direction direction, std::string_view text) const {
  if (decode_) log::trace("#{} {} {}", number_, direction == kFromClient ? '>' : '<', text);
}

void Trace::opened(std::string_view user, std::string_view serial, std::string_view service) {
  if (!user.empty()) client_ += fmt::format(" ({})", user);
  serial_ = serial;
  service_ = without_secrets(service).substr(0, kServiceBytes);
}

void Trace::expect_reply(bool from_server) {
  expects_status_ = true;
  if (from_server) text_left_ = kTextBytes;
}

void Trace::stream(Direction direction, size_t size, std::string_view sample) {
  bytes_[direction] += size;
  if (direction == kToClient && std::exchange(expects_status_, false)) {
    if (sample.starts_with("FAIL")) text_left_ = kTextBytes;
    if (text_left_ == 0 && consume(sample, "OKAY")) reply("OKAY");
  }
  if (direction == kToClient && text_left_ > 0 && !sample.empty()) {
    reply(sample);
    text_left_ -= std::min(text_left_, size);
    dumped_[direction] = kDumpBytes;
  }
  if (decode_) dump(direction, sample.substr(0, kDumpBytes - dumped_[direction]));
}

void Trace::dump(Direction direction, std::string_view bytes) {
  for (size_t at = 0; at < bytes.size(); at += kRowBytes) {
    std::string hex;
    std::string letters;
    for (unsigned char byte : bytes.substr(at, kRowBytes)) {
      hex += fmt::format("{:02x} ", byte);
      letters += byte >= ' ' && byte <= '~' ? static_cast<char>(byte) : '.';
    }
    note(direction, fmt::format("{:04x}  {:48} |{}|", dumped_[direction] + at, hex, letters));
  }
  dumped_[direction] += bytes.size();
}

void Trace::ended(std::string_view how) {
  if (ending_.empty()) ending_ = how.substr(0, kServiceBytes);
}

}  // namespace adbproxy
