// A small file that people edit while we run.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy {

// It looks by stat(2), which unlike inotify also sees a replaced link, a mount or a network disk.
class WatchedFile {
 public:
  // Takes the content, and calls note_bad_line() for each line that it leaves out. After a failure
  // it has taken nothing. Its errors begin with a line's number.
  using Take = std::function<Status(std::string_view bytes)>;
  // What a file counts as that has gone, or that we may no longer read.
  enum class IfMissing { unchanged, empty };

  // `what` completes the warning "keeping the old ...".
  WatchedFile(std::string path, Take take, std::string what = "content",
              IfMissing if_missing = IfMissing::unchanged)
      : path_(std::move(path)),
        take_(std::move(take)),
        what_(std::move(what)),
        if_missing_(if_missing) {}

  // Reads it now, for the start, where any problem is a failure.
  Status load();
  // The same for SIGHUP, where problems are only logged.
  void reload();
  // Call it every second. It reloads a file that has changed, or that could not be read last time.
  void refresh();

  // `why` begins with the line's number.
  void note_bad_line(const Error& why);
  const std::string& path() const { return path_; }
  // Of the last read, for people. Each names the file.
  const std::vector<std::string>& problems() const { return problems_; }

 private:
  bool counts_as_empty() const;
  Status read();

  std::string path_;
  Take take_;
  std::string what_;
  IfMissing if_missing_;
  std::optional<std::string> stamp_;  // of what was last read; nothing after a failed read
  std::vector<std::string> problems_;
  Deadline believe_empty_ = Deadline::never;  // set when it is first seen empty
};

}  // namespace adbproxy
