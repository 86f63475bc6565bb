// The text of the small files that people edit.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "protocol/result.h"

namespace adbproxy {

// Gives UTF-8. A byte-order mark may say that the bytes are UTF-16. Errors begin with a line
// number.
Result<std::string> decode_text(std::string_view bytes);

struct Line {
  size_t number;
  std::string_view text;  // trimmed
};

// The lines that are neither blank nor # comments. They may end in LF, CRLF or CR.
std::vector<Line> content_lines(std::string_view text);

// Turns each `mark` that two hex digits follow into their byte. Any other stands for itself.
std::string from_hex_escapes(std::string_view text, std::string_view mark);

}  // namespace adbproxy
