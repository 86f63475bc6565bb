#include "proxy/core/loop/system.h"

#include <fcntl.h>
#include <unistd.h>
#include <uv.h>

#include <array>
#include <cstdlib>
#include <cstring>
#include <tuple>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxFileSize = 4 << 20;

}  // namespace

Fd::~Fd() {
  if (fd_ >= 0) close(fd_);
}

std::pair<Fd, Fd> open_pipe(int flags) {
  std::array ends{-1, -1};
  std::ignore = pipe2(ends.data(), flags | O_CLOEXEC);
  return {Fd(ends[0]), Fd(ends[1])};
}

Error system_error(int code) { return {std::strerror(code)}; }

std::string_view from_environment(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

std::string random_bytes(size_t size) {
  std::string bytes(size, 0);
  // A guessable token is worse than no proxy.
  if (uv_random(nullptr, nullptr, bytes.data(), size, 0, nullptr) != 0) std::abort();
  return bytes;
}

std::string random_token() { return to_hex(random_bytes(kTokenSize / 2)); }

bool is_token(std::string_view text) {
  return text.size() == kTokenSize && text.find_first_not_of("0123456789abcdef") == npos;
}

std::chrono::milliseconds around(std::chrono::milliseconds time) {
  return time / 2 + time * static_cast<unsigned char>(random_bytes(1)[0]) / 255;
}

Result<std::string> read_file(const std::string& path, bool may_be_pipe) {
  Fd file(open(path.c_str(), O_RDONLY | O_CLOEXEC | (may_be_pipe ? 0 : O_NONBLOCK)));
  if (!file) return system_error(errno);
  std::string content;
  std::array<char, 16384> buffer{};
  while (content.size() <= kMaxFileSize) {
    ssize_t size = read(file.get(), buffer.data(), buffer.size());
    if (size < 0) return system_error(errno);
    if (size == 0) return content;
    content.append(buffer.data(), size);
  }
  return error("the file is over {} MiB long", kMaxFileSize >> 20);
}

}  // namespace adbproxy
