// Keeps text from clients and devices text, wherever it is shown. All results are valid UTF-8.
#pragma once

#include "protocol/text.h"

namespace adbproxy {

// Shows invalid UTF-8, control characters and direction overrides as \xNN.
std::string printable(std::string_view text);

// A quoted JSON string. Invalid UTF-8 becomes U+FFFD.
std::string json_string(std::string_view text);

// Printable text that is safe in an HTML element or a quoted attribute.
std::string html_text(std::string_view text);

}  // namespace adbproxy
