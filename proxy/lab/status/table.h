// A table that is described once, and written as HTML or as plain text.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace adbproxy {

// Its words come from clients and devices, and stay text whatever is in them.
class Cell {
 public:
  // `look` is a class of page.css.
  Cell(std::string_view words = {}, std::string_view look = {});
  Cell(const std::string& words) : Cell(words, {}) {}

  // On the page it gets a small line of its own.
  Cell& note(std::string_view words);

  // The rest are for the page alone.

  // A small line that gives a moment in wall_ms() by the reader's clock.
  Cell& clock(std::string_view before, int64_t moment);
  // A line to paste into a terminal.
  Cell& command(std::string_view line);
  // page.js performs `action` on `subject`, after it has asked the `question` if there is one.
  Cell& button(std::string_view label, std::string_view action, std::string_view subject,
               std::string_view question = {});

  const std::string& text() const { return text_; }
  const std::string& html() const { return html_; }
  std::string_view look() const { return look_; }

 private:
  std::string text_;
  std::string html_;
  std::string_view look_;
};

// A column that is empty in all rows is left out, such as the lab's name where there is only one.
struct Table {
  struct Row {
    std::vector<Cell> cells;
    std::string key{};  // by which page.js knows it again after a refresh
  };
  std::string_view title;
  std::string when_empty;
  std::vector<std::string_view> heading;
  std::vector<Row> rows{};

  std::string html() const;  // without the title
  std::string text() const;
};

}  // namespace adbproxy
