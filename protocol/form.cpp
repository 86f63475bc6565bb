#include "protocol/form.h"

#include <fmt/core.h>

#include <algorithm>

namespace adbproxy {
namespace {

std::string percent_decoded(std::string_view text) {
  std::string plain;
  while (!text.empty()) {
    auto byte = text[0] == '%' && text.size() >= 3 ? parse_number<uint8_t>(text.substr(1, 2), 16)
                                                   : std::nullopt;
    plain += byte ? static_cast<char>(*byte) : text[0] == '+' ? ' ' : text[0];
    text.remove_prefix(byte ? 3 : 1);
  }
  return plain;
}

std::string percent_encoded(std::string_view plain) {
  std::string text;
  for (unsigned char byte : plain) {
    if (byte > ' ' && byte < 0x7f && byte != '%' && byte != '&' && byte != '+' && byte != '=') {
      text += static_cast<char>(byte);
    } else {
      text += byte == ' ' ? "+" : fmt::format("%{:02X}", byte);
    }
  }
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
  for (const auto& [key, value] : fields) {
    text += fmt::format("{}{}={}", text.empty() ? "" : "&", percent_encoded(key),
                        percent_encoded(value));
  }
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
