// For a terminal: the page as curl gets it, and the output of `adbproxy devices`.
#include <string>

#include "protocol/version.h"
#include "proxy/lab/lease/survey.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/report.h"
#include "proxy/lab/status/table.h"
#include "proxy/lab/status/tables.h"

namespace adbproxy {

std::string page_text(const Parts& parts, const Survey& survey, const Reader& reader) {
  std::string text = fmt::format("adbproxy {}\n", kProgramVersion);
  for (const Cell& line : health_of(parts, survey)) text += line.text() + '\n';
  DeviceTables devices = device_tables(parts, survey, reader);
  if (!devices.own.rows.empty()) text += devices.own.text();
  if (!survey.waiters.empty()) text += queue_table(survey).text();
  text += devices.others.text();
  for (const Table& table : detail_tables(parts)) text += table.text();
  return text;
}

std::string devices_text(const Survey& survey) {
  std::string text = plain_device_table(survey).text();
  if (!survey.waiters.empty()) text += queue_table(survey).text();
  return text;
}

}  // namespace adbproxy
