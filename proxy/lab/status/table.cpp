#include "proxy/lab/status/table.h"

#include <algorithm>

#include "protocol/text.h"
#include "proxy/lab/status/escape.h"
#include "proxy/lab/status/rows.h"

namespace adbproxy {
namespace {

constexpr size_t kWidestColumn = 48;

std::vector<size_t> columns_in_use(const Table& table,
                                   const std::string& (Cell::*content)() const) {
  std::vector<size_t> columns;
  for (size_t i = 0; i < table.heading.size(); i++) {
    auto is_filled = [&](const Table::Row& row) { return !(row.cells[i].*content)().empty(); };
    if (std::ranges::any_of(table.rows, is_filled)) columns.push_back(i);
  }
  return columns;
}

}  // namespace

Cell::Cell(std::string_view words, std::string_view look)
    : text_(printable(words)), html_(html_text(words)), look_(look) {}

Cell& Cell::note(std::string_view words) {
  if (words.empty()) return *this;
  append_item(text_, ", ", printable(words));
  html_ += fmt::format(" <small>{}</small>", html_text(words));
  return *this;
}

Cell& Cell::clock(std::string_view before, int64_t moment) {
  if (moment <= 0) return *this;
  html_ += fmt::format(R"( <small>{0} <time datetime="{1}">{1}</time></small>)", html_text(before),
                       utc_text(moment));
  return *this;
}

Cell& Cell::command(std::string_view line) {
  append_item(text_, " or ", printable(line));
  html_ += fmt::format("<code>{}</code>", html_text(line));
  return *this;
}

Cell& Cell::button(std::string_view label, std::string_view action, std::string_view subject,
                   std::string_view question) {
  std::string asks = question.empty() ? "" : fmt::format(R"( data-ask="{}")", html_text(question));
  html_ += fmt::format(R"(<button data-{}="{}"{}>{}</button>)", action, html_text(subject), asks,
                       html_text(label));
  return *this;
}

std::string Table::html() const {
  if (rows.empty()) return fmt::format("<p>{}</p>", html_text(when_empty));
  std::vector<size_t> columns = columns_in_use(*this, &Cell::html);
  std::string html = "<table><thead><tr>";
  for (size_t i : columns) html += fmt::format("<th>{}</th>", heading[i]);
  html += "</tr></thead><tbody>";
  for (const Row& row : rows) {
    html += fmt::format("<tr\n data-key=\"{}\">", html_text(row.key));
    for (size_t i : columns) {
      html += fmt::format(R"(<td data-label="{}" class="{}">{}</td>)", heading[i],
                          row.cells[i].look(), row.cells[i].html());
    }
    html += "</tr>";
  }
  return html + "</tbody></table>";
}

std::string Table::text() const {
  std::string text = title.empty() ? "" : fmt::format("\n{}\n", title);
  if (rows.empty()) return fmt::format("{}  {}\n", text, printable(when_empty));
  std::vector<std::string> lines(rows.size() + 1);
  for (size_t i : columns_in_use(*this, &Cell::text)) {
    size_t width = heading[i].size();
    for (const Row& row : rows)
      width = std::clamp(row.cells[i].text().size(), width, kWidestColumn);
    lines[0] += fmt::format("  {:{}}", heading[i], width);
    for (size_t n = 0; n < rows.size(); n++)
      lines[n + 1] += fmt::format("  {:{}}", rows[n].cells[i].text(), width);
  }
  for (const auto& line : lines) text += line.substr(0, line.find_last_not_of(' ') + 1) + '\n';
  return text;
}

}  // namespace adbproxy
