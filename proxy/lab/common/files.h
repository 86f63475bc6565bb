// Writes the small files that we keep. These calls wait for the disk.
#pragma once

#include <string>
#include <string_view>

#include "protocol/result.h"

namespace adbproxy {

constexpr bool kPrivateFile = true;

// Readers and crashes see the old content or the new, never a part.
// It keeps the file's permissions, or makes it private.
Status replace_file(const std::string& path, std::string_view content, bool is_private = false);

// Removes what a crash in replace_file() left beside `path`. It is for the start, when nobody
// writes.
void remove_drafts(const std::string& path);

bool is_missing(const std::string& path);

// The service's own folder under systemd, and otherwise ours in the user's ~/.local/state.
Result<std::string> make_state_folder();

}  // namespace adbproxy
