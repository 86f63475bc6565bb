#include "proxy/lab/common/files.h"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <cstring>
#include <filesystem>

#include "protocol/text.h"
#include "proxy/core/loop/system.h"
#include "proxy/lab/common/names.h"

namespace adbproxy {
namespace {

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

Result<std::string> make_state_folder() {
  std::string folder(cut(from_environment("STATE_DIRECTORY"), ':').first);
  std::string base(from_environment("XDG_STATE_HOME"));
  if (folder.empty())
    folder = (base.empty() ? home_folder() + "/.local/state" : base) + "/adbproxy";
  std::error_code failure;
  std::filesystem::create_directories(folder, failure);
  if (!failure && access(folder.c_str(), W_OK) != 0) failure.assign(errno, std::generic_category());
  if (failure) return error("cannot write to the folder {}: {}", folder, failure.message());
  return folder;
}

}  // namespace adbproxy
