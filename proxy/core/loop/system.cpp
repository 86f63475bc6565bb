#include "proxy/core/loop/system.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <uv.h>

#include <algorithm>
#include <array>
#include <cstdlib>
#include <cstring>
#include <filesystem>
#include <tuple>

#include "protocol/text.h"

namespace adbproxy {
namespace {

constexpr size_t kMaxFileSize = 4 << 20;
constexpr std::string_view kDraftMark = "draft-";

Status write_and_sync(int fd, std::string_view content) {
  while (!content.empty()) {
    ssize_t written = write(fd, content.data(), content.size());
    if (written < 0) return system_error(errno);
    content.remove_prefix(written);
  }
  return fsync(fd) == 0 ? Status{} : system_error(errno);
}

// Replacing what a symbolic link leads to keeps the link.
std::filesystem::path target_of(const std::string& path, std::error_code& failure) {
  return std::filesystem::weakly_canonical(std::filesystem::absolute(path, failure), failure);
}

bool is_draft(std::string_view suffix) {
  return consume(suffix, kDraftMark) && suffix.size() == 6 && std::ranges::all_of(suffix, isalnum);
}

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

std::string host_name() {
  std::array<char, 256> name{};
  gethostname(name.data(), name.size() - 1);
  return name.data();
}

std::string user_at_host() {
  const char* user = std::getenv("USER");
  return user == nullptr ? host_name() : fmt::format("{}@{}", user, host_name());
}

std::string random_bytes(size_t size) {
  std::string bytes(size, 0);
  // A guessable token is worse than no proxy.
  if (uv_random(nullptr, nullptr, bytes.data(), size, 0, nullptr) != 0) std::abort();
  return bytes;
}

std::string random_token() { return to_hex(random_bytes(16)); }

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

bool is_missing(const std::string& path) {
  return access(path.c_str(), F_OK) != 0 && errno == ENOENT;
}

Status replace_file(const std::string& path, std::string_view content, bool is_private) {
  std::error_code failure;
  auto target = target_of(path, failure);
  if (failure) return Error{failure.message()};
  std::string temporary = fmt::format("{}.{}XXXXXX", target.string(), kDraftMark);
  Fd file(mkostemp(temporary.data(), O_CLOEXEC));
  if (!file) {
    return error("it is replaced by a new file, and the folder {} does not allow one: {}",
                 target.parent_path().string(), std::strerror(errno));
  }
  struct stat old {};
  if (!is_private) fchmod(file.get(), stat(target.c_str(), &old) == 0 ? old.st_mode & 0777 : 0644);

  Status written = write_and_sync(file.get(), content);
  if (written && rename(temporary.c_str(), target.c_str()) != 0) {
    written = errno != EBUSY
                  ? system_error(errno)
                  : error("it is mounted by itself, and so cannot be replaced; mount its folder");
  }
  if (!written) unlink(temporary.c_str());
  Fd folder(open((target.parent_path() / ".").c_str(), O_RDONLY | O_CLOEXEC));
  fsync(folder.get());
  return written;
}

void remove_drafts(const std::string& path) {
  std::error_code failure;
  auto target = target_of(path, failure);
  for (std::filesystem::directory_iterator entry(target.parent_path(), failure), end; entry != end;
       entry.increment(failure)) {
    std::string_view name = entry->path().native();
    if (consume(name, target.string() + '.') && is_draft(name)) unlink(entry->path().c_str());
  }
}

}  // namespace adbproxy
