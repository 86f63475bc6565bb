#include "proxy/status/table.h"

#include <fmt/core.h>

#include <algorithm>

#include "protocol/escape.h"

namespace adbproxy {
namespace {

constexpr size_t kWidestColumn = 48;

std::vector<size_t> columns_in_use(const Table& table, bool with_html) {
  std::vector<size_t> columns;
  for (size_t i = 0; i < table.heading.size(); i++) {
    auto is_filled = [&](const auto& row) {
      return !row[i].text.empty() || (with_html && !row[i].html.empty());
    };
    if (std::ranges::any_of(table.rows, is_filled)) columns.push_back(i);
  }
  return columns;
}

}  // namespace

std::string Table::html() const {
  if (rows.empty()) return fmt::format("<p>{}</p>", when_empty);
  std::vector<size_t> columns = columns_in_use(*this, true);
  std::string html = "<table><thead><tr>";
  for (size_t i : columns) html += fmt::format("<th>{}</th>", heading[i]);
  html += "</tr></thead><tbody>\n";
  for (const auto& row : rows) {
    html += "<tr>";
    for (size_t i : columns) {
      html += fmt::format(R"(<td data-label="{}" class="{}">{}</td>)", heading[i], row[i].look,
                          row[i].html.empty() ? html_text(row[i].text) : row[i].html);
    }
    html += "</tr>\n";
  }
  return html + "</tbody></table>";
}

std::string Table::plain_text() const {
  if (rows.empty()) return fmt::format("  {}\n", when_empty);
  std::vector<std::string> lines(rows.size() + 1);
  for (size_t i : columns_in_use(*this, false)) {
    size_t width = heading[i].size();
    for (const auto& row : rows)
      width = std::clamp(printable(row[i].text).size(), width, kWidestColumn);
    lines[0] += fmt::format("  {:{}}", heading[i], width);
    for (size_t n = 0; n < rows.size(); n++)
      lines[n + 1] += fmt::format("  {:{}}", printable(rows[n][i].text), width);
  }
  std::string text;
  for (const std::string& line : lines)
    text += line.substr(0, line.find_last_not_of(' ') + 1) + '\n';
  return text;
}

}  // namespace adbproxy
