// A small file that people edit while we run. Its last good content stays in force.
#pragma once

#include <functional>
#include <optional>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/result.h"
#include "proxy/core/loop/loop.h"

namespace adbproxy {

// It looks by stat(2), which unlike inotify also sees a replaced link, a mount or a network disk.
class WatchedFile {
 public:
  // Takes all of the content or none of it. Its errors begin with a line's number.
  using Take = std::function<Status(std::string_view bytes)>;

  // `what` completes the warning "keeping the old ...".
  WatchedFile(std::string path, Take take, std::string what = "content")
      : path_(std::move(path)), take_(std::move(take)), what_(std::move(what)) {}

  // Reads it now, for the start. Errors name the file.
  Status load();
  // The same for SIGHUP, where a failure is only a warning.
  void reload();
  // Call it every second. It reloads a file that has changed, or that could not be read last time.
  void refresh();

  const std::string& path() const { return path_; }

 private:
  std::string path_;
  Take take_;
  std::string what_;
  std::optional<std::string> stamp_;          // of what was last read; nothing after a failed read
  std::string warning_;                       // the last one, which is not repeated
  Deadline believe_empty_ = Deadline::never;  // set when it is first seen empty
};

}  // namespace adbproxy
