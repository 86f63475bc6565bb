#include "proxy/lab/device/port_assignments.h"

#include <algorithm>

#include "protocol/text.h"
#include "proxy/core/loop/background.h"
#include "proxy/core/loop/log.h"
#include "proxy/core/loop/sync.h"
#include "proxy/lab/common/files.h"

namespace adbproxy {

Status PortAssignments::load() {
  if (path_.empty()) return {};
  return is_missing(path_) ? take({}) : file_.load();
}

Result<uint16_t> PortAssignments::port_for(const std::string& serial,
                                           const std::function<bool(uint16_t)>& is_free) {
  if (given_.contains(serial)) return given_[serial];
  // An admin may have edited the file.
  Status loaded = load();
  adopt_typed_entry(stored_, serial);
  if (!loaded && !stored_.contains(serial)) return loaded.error();
  if (stored_.contains(serial)) {
    uint16_t port = stored_[serial];
    if (!range_.contains(port))
      return error("its port {} in {} is outside --device-ports", port, path_);
    if (*holder_of(port) != serial)
      return error("its port {} stays with {} until adbproxy restarts", port, *holder_of(port));
    return given_[serial] = port;
  }
  for (const auto& [entry, port] : stored_) {
    std::string_view rest = entry;
    if (consume(rest, serial + ' ') &&
        range_.contains(parse_number<uint16_t>(cut(trim(rest), ' ').first).value_or(0))) {
      return error("its line in {} goes on after the port; put a # before a comment", path_);
    }
  }
  for (int port = range_.first; port <= range_.last; port++) {
    if (holder_of(port) == nullptr && is_free(port)) return given_[serial] = port;
  }
  return error("no port is free in {}-{}; widen --device-ports", range_.first, range_.last);
}

std::optional<Status> PortAssignments::save(const std::string& serial) {
  if (path_.empty() || stored_.contains(serial)) return Status{};
  auto failure = failures_.find(serial);
  if (failure == failures_.end() || passed(next_attempt_)) unsaved_.insert(serial);
  if (!unsaved_.empty() && writing_.done()) writing_ = write();
  if (failure == failures_.end()) return std::nullopt;
  return Status(failure->second);
}

Task<> PortAssignments::wait_until_saved(Deadline deadline) {
  co_await FirstOf(deadline, writing_);
}

// A serial that cannot have a line fails alone.
Task<Status> PortAssignments::add_lines(std::set<std::string> serials) {
  if (Status loaded = load(); !loaded) co_return loaded;
  std::string text = content_;
  std::map<std::string, Error> refused;
  for (const std::string& serial : serials) {
    auto longer = stored_.contains(serial) ? text : with_line_for(text, serial);
    if (longer) text = *longer;
    if (!longer) refused[serial] = longer.error();
  }
  Status written;
  if (text != content_) {
    std::function replace = [path = path_, text] { return replace_file(path, text); };
    written = co_await result_in_background(replace);
    written = written ? load() : written.error().within("cannot write " + path_);
  }
  for (const auto& [serial, why] : refused) failures_[serial] = why;
  co_return written;
}

Task<> PortAssignments::write() {
  while (!unsaved_.empty()) {
    co_await sleep_for(0ms);  // for the other devices of this turn
    std::set<std::string> serials = std::exchange(unsaved_, {});
    Status written = co_await add_lines(serials);
    for (const std::string& serial : serials) {
      unsaved_.erase(serial);
      if (!written) failures_[serial] = written.error();
    }
    next_attempt_ = after(1s);
    on_written_();
  }
}

// An edit may have given the port to someone else, and the file must stay readable.
Result<std::string> PortAssignments::with_line_for(std::string_view text,
                                                   const std::string& serial) const {
  auto longer = append_to_port_map(text, serial, given_.at(serial));
  auto ports = longer ? parse_port_map(*longer) : longer.error();
  return ports ? longer : error("{}:{}", path_, ports.error().text);
}

void PortAssignments::adopt_typed_entry(PortsBySerial& ports, const std::string& serial) {
  if (ports.contains(serial)) return;
  auto typed = std::ranges::find_if(
      ports, [&](const auto& entry) { return is_typed_form(entry.first, serial); });
  if (typed == ports.end()) return;
  ports[serial] = typed->second;
  ports.erase(typed);
}

Status PortAssignments::take(std::string_view bytes) {
  auto ports = parse_port_map(bytes);
  if (!ports) return ports.error();
  for (const auto& [serial, port] : given_) {
    adopt_typed_entry(*ports, serial);
    if (bytes != content_ && ports->contains(serial) && ports->at(serial) != port) {
      log::warn("{} keeps port {} until adbproxy restarts, whatever {} says", serial, port, path_);
    }
  }
  content_ = bytes;
  stored_ = *ports;
  return {};
}

const std::string* PortAssignments::holder_of(uint16_t port) const {
  for (const PortsBySerial* ports : {&given_, &stored_}) {
    for (const auto& entry : *ports) {
      if (entry.second == port) return &entry.first;
    }
  }
  return nullptr;
}

}  // namespace adbproxy
