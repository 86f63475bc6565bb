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
  text += devices.others.text();
  if (!survey.waiters.empty()) text += queue_table(survey).text();
  for (const Table& table : detail_tables(parts)) text += table.text();
  return text;
}

std::string devices_text(const Survey& survey) {
  std::string text;
  for (const LabRow& lab : survey.labs) {
    // The command reports an upstream of its own that is down as an error.
    bool is_reported = lab.state == LabRow::State::down && !lab.upstream.empty();
    if (lab.state != LabRow::State::up && !is_reported) text += health_of(lab).text() + '\n';
  }
  text += plain_device_table(survey).text();
  if (!survey.waiters.empty()) text += queue_table(survey).text();
  return text;
}

}  // namespace adbproxy
