// Tables for people, as HTML and as plain text. Their cells are text, whatever is in them.
#pragma once

#include <string>
#include <string_view>
#include <vector>

namespace adbproxy {

struct Cell {
  Cell(std::string words, std::string_view css_class = {})
      : text(std::move(words)), look(css_class) {}
  std::string text;
  std::string_view look;
  std::string html{};  // in place of the text, and already escaped
};

struct Table {
  std::string_view title;
  std::string_view when_empty;
  std::vector<std::string_view> heading;
  std::vector<std::vector<Cell>> rows{};

  // Both leave out a column that is empty in all rows.
  std::string html() const;
  std::string plain_text() const;
};

}  // namespace adbproxy
