// A lab behind us as a source of devices: the holder's end of the lease protocol, without I/O.
#pragma once

#include <algorithm>
#include <map>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "proxy/lab/common/form.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"

namespace adbproxy {

class RemoteLab : public LeaseSource {
 public:
  // A job's link is to see only its own devices. A hub's serves many users.
  enum class Role { job, hub };

  RemoteLab(LeaseMachine& machine, std::string lab_name, Role role)
      : LeaseSource(std::move(lab_name)), machine_(machine), role_(role) {}

  void ask(const std::string& id, const LeaseRequest& request) override;
  void drop(const std::string& id, Ending ending) override;
  void report(const std::string& id, const JobReport& report) override;

  // Takes up a record that keep() gave before a restart.
  void restore_drop(const Form& record);

  // What the present connection has yet to carry.
  std::vector<Form> take_messages();
  void receive(const Form& message);
  // The connection has ended or could not be made. The next one gets everything again.
  void lose_connection(const LeaseStatus& trouble);

  bool needs_connection() const { return !asks_.empty() || !drops_.empty(); }
  bool holds_any() const {
    return std::ranges::any_of(asks_, [](const auto& each) { return each.second.request.held; });
  }
  // Whether the lab has confirmed each end.
  bool is_settled() const { return drops_.empty(); }

 protected:
  // There is something for take_messages().
  virtual void wake() = 0;
  // Keeps the end of a lease through a restart, until the lab has confirmed it. A `record` without
  // fields forgets it.
  virtual void keep(const std::string& token, const Form& record) = 0;
  // Whether the lab has spoken, on the present connection, of each lease that we hold.
  virtual void confirmed(bool /*are_all*/) {}

 private:
  struct Ask {
    std::string id;
    LeaseRequest request;
    bool is_known = false;  // the lab may have heard of it
    JobReport report{};
  };
  struct Drop {
    Ending ending;
    Millis needless;  // when the lab has let it lapse by itself
    JobReport report;
    bool is_sent = false;
  };

  void forget_drop(const std::string& token);
  void set_confirmed(const std::string& token, bool is_confirmed);

  LeaseMachine& machine_;
  Role role_;
  // By the token under which the lab knows the lease.
  std::map<std::string, Ask> asks_;
  std::map<std::string, Drop> drops_;
  std::set<std::string> unsent_;               // the asks that this connection has yet to carry
  std::set<std::string> unconfirmed_;          // the held asks that it has yet to answer
  std::map<std::string, std::string> tokens_;  // of the asks, by id
};

}  // namespace adbproxy
