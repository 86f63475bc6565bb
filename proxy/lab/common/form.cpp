#include "proxy/lab/common/form.h"

#include <algorithm>
#include <cctype>

#include "proxy/lab/common/text_file.h"

namespace adbproxy {
namespace {

std::string percent_decoded(std::string_view text) {
  std::string spaced(text);
  // A bare = shows that nobody encoded the value, as in `curl -d want=sdk=34+`. A + then stands for
  // itself, unless a word follows.
  bool is_encoded = !contains(text, "=");
  for (size_t i = text.find('+'); i != npos; i = text.find('+', i + 1)) {
    if (is_encoded || std::isalnum(static_cast<unsigned char>(spaced[i + 1])) != 0) spaced[i] = ' ';
  }
  return from_hex_escapes(spaced, "%");
}

std::string percent_encoded(std::string_view plain) {
  std::string text;
  for (unsigned char byte : plain) {
    bool is_safe = byte >= ' ' && byte < 0x7f && std::string_view("%&+=").find(byte) == npos;
    text += is_safe ? std::string(1, static_cast<char>(byte)) : fmt::format("%{:02X}", byte);
  }
  std::ranges::replace(text, ' ', '+');
  return text;
}

}  // namespace

Form Form::parse(std::string_view text) {
  Form form;
  for (std::string_view field : split(text, '&')) {
    auto [key, value] = cut(field, '=');
    form.add(percent_decoded(key), percent_decoded(value));
  }
  return form;
}

std::string Form::text() const {
  std::string text;
  for (const auto& [key, value] : fields)
    append_item(text, "&", percent_encoded(key) + '=' + percent_encoded(value));
  return text;
}

Form& Form::add(std::string_view key, std::string_view value) {
  if (!value.empty()) fields.emplace_back(key, value);
  return *this;
}

std::string Form::get(std::string_view key) const {
  auto field = std::ranges::find(fields, key, &std::pair<std::string, std::string>::first);
  return field == fields.end() ? std::string() : field->second;
}

std::vector<std::string> Form::all(std::string_view key) const {
  std::vector<std::string> values;
  for (const auto& field : fields) {
    if (field.first == key) values.push_back(field.second);
  }
  return values;
}

}  // namespace adbproxy
