// Keeps text from clients and devices text, in JSON and HTML. The results are valid UTF-8.
#pragma once

#include <string>
#include <string_view>

namespace adbproxy {

// A quoted JSON string. Invalid UTF-8 becomes U+FFFD.
std::string json_string(std::string_view text);

// Printable text that is safe in an HTML element or a quoted attribute.
std::string html_text(std::string_view text);

}  // namespace adbproxy
