#include "proxy/lab/lease/remote_lab.h"

#include <string_view>

#include "protocol/text.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/link/requests.h"

namespace adbproxy {
namespace {

// A lab knows neither our name for it nor the prefix that we give its serials.
std::vector<Want> wants_for(const std::string& lab, const std::vector<Want>& wants) {
  std::vector<Want> theirs;
  for (const Want& want : wants) {
    if (want.key == "lab" && want.accepts(lab)) continue;
    std::string pattern;
    for (std::string_view choice : list_items(want.pattern)) {
      consume(choice, lab + (want.key == "lab" ? '/' : '.'));
      append_item(pattern, ",", choice);
    }
    auto bare = Want::parse(want.key + '=' + pattern);
    theirs.push_back(bare && (want.key == "serial" || want.key == "lab") ? *bare : want);
  }
  return theirs;
}

}  // namespace

void RemoteLab::ask(const std::string& id, const LeaseRequest& request) {
  // Each lab gets a token of its own, with which it can do nothing here or at another lab.
  std::string token = derive_token(id + request.token, lab);
  LeaseRequest theirs = request;
  theirs.token = token;
  theirs.wants = wants_for(lab, request.wants);
  theirs.alone = role_ == Role::job;
  if (role_ == Role::job) theirs.user = theirs.account = "";
  theirs.replaces = tokens_.contains(request.replaces) ? tokens_.at(request.replaces) : "";
  if (request.held && !asks_.contains(token)) set_confirmed(token, false);  // it is from the file
  Ask& entry = asks_[token];
  if (entry.request.form().fields == theirs.form().fields && entry.request.ends == theirs.ends)
    return;
  entry = {.id = id, .request = theirs, .is_known = entry.is_known || request.held};
  tokens_[id] = token;
  unsent_.insert(token);
  wake();
}

void RemoteLab::report(const std::string& id, const JobReport& report) {
  if (tokens_.contains(id)) asks_.at(tokens_.at(id)).report = report;
}

void RemoteLab::drop(const std::string& id, Ending ending) {
  auto token = tokens_.extract(id);
  if (!token) return;
  Ask ask = std::move(asks_.extract(token.mapped()).mapped());
  unsent_.erase(token.mapped());
  set_confirmed(token.mapped(), true);
  if (ask.is_known)
    drops_[token.mapped()] = {ending, machine_.now() + std::max(ask.request.keep, kLeaseSilence),
                              ask.report};
  if (ask.request.held) {
    Form record;
    record.add("released", token.mapped()).add_flag("lapsed", ending == Ending::lapsed);
    ask.report.add_to(record.add_number("keep", ask.request.keep));
    keep(token.mapped(), record);
  }
  wake();
}

void RemoteLab::restore_drop(const Form& record) {
  std::string token = record.get("released");
  Millis kept = std::clamp(record.number("keep"), kLeaseSilence, kMaxKeep);
  drops_[token] = {record.flag("lapsed") ? Ending::lapsed : Ending::over, machine_.now() + kept,
                   JobReport::parse(record)};
  keep(token, record);
  wake();
}

void RemoteLab::forget_drop(const std::string& token) {
  keep(token, {});
  drops_.erase(token);
}

// A lease is asked for again only once its drop is confirmed, so that no news can be taken amiss.
std::vector<Form> RemoteLab::take_messages() {
  std::vector<Form> messages;
  for (auto& [token, drop] : drops_) {
    if (std::exchange(drop.is_sent, true)) continue;
    messages.emplace_back().add("do", drop.ending == Ending::lapsed ? "lapse" : "release");
    messages.back().add("token", token);
    drop.report.add_to(messages.back());
  }
  for (const std::string& token : std::exchange(unsent_, {})) {
    if (drops_.contains(token)) {
      unsent_.insert(token);
      continue;
    }
    Ask& ask = asks_.at(token);
    ask.is_known = true;
    messages.push_back(ask.request.form());
    messages.back().add("do", "ask").add_number("waited", machine_.now() - ask.request.since);
    if (ask.request.ends != kNever)
      messages.back().add_number("left", std::max<Millis>(ask.request.ends - machine_.now(), 1));
  }
  return messages;
}

void RemoteLab::receive(const Form& message) {
  auto status = LeaseStatus::parse(message, machine_.now());
  std::string token = message.get("token");
  if (!status) return;
  if (drops_.contains(token)) {
    if (status->state == LeaseStatus::State::ended) forget_drop(token);
    wake();
  } else if (asks_.contains(token)) {
    machine_.hear(*this, std::string(asks_.at(token).id), *status);
    set_confirmed(token, true);
  }
}

void RemoteLab::lose_connection(const LeaseStatus& trouble) {
  std::vector<std::string> ids;
  for (auto& [token, ask] : asks_) {
    unsent_.insert(token);
    ids.push_back(ask.id);
    if (ask.request.held) set_confirmed(token, false);
  }
  for (const std::string& id : ids) machine_.hear(*this, id, trouble);
  for (auto next = drops_.begin(); next != drops_.end();) {
    auto& [token, drop] = *next++;
    drop.is_sent = false;
    if (trouble.state == LeaseStatus::State::ended || machine_.now() >= drop.needless)
      forget_drop(std::string(token));
  }
}

void RemoteLab::set_confirmed(const std::string& token, bool is_confirmed) {
  is_confirmed ? void(unconfirmed_.erase(token)) : void(unconfirmed_.insert(token));
  confirmed(unconfirmed_.empty());
}

}  // namespace adbproxy
