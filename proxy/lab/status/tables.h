// What people read about devices, holders and traffic, on the page and in a terminal.
#pragma once

#include <vector>

#include "proxy/lab/lease/survey.h"
#include "proxy/lab/parts.h"
#include "proxy/lab/status/report.h"
#include "proxy/lab/status/table.h"

namespace adbproxy {

Cell health_of(const LabRow& lab);
// The lines under the title.
std::vector<Cell> health_of(const Parts& parts, const Survey& survey);

struct DeviceTables {
  Table own;     // the reader's leases, whatever the filter
  Table others;  // trouble first
};
DeviceTables device_tables(const Parts& parts, const Survey& survey, const Reader& reader);
// For `adbproxy devices`.
Table plain_device_table(const Survey& survey);
Table queue_table(const Survey& survey);
std::vector<Table> detail_tables(const Parts& parts);

}  // namespace adbproxy
