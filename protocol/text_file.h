// Reads the files that people edit, however their editor saved them.
#pragma once

#include "protocol/text.h"

namespace adbproxy {

// UTF-8 or UTF-16, with or without a byte-order mark, to UTF-8. Errors begin with a line number.
Result<std::string> decode_text(std::string_view bytes);

struct Line {
  size_t number;
  std::string_view text;  // trimmed
};

// The lines that are neither blank nor # comments. They may end in LF, CRLF or CR.
std::vector<Line> content_lines(std::string_view text);

}  // namespace adbproxy
