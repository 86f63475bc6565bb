// Jobs, hubs and labs in one process: the real lease machines and their real messages, with a
// simulated clock, network and disk.
#pragma once

#include <doctest/doctest.h>

#include <algorithm>
#include <cstdint>
#include <deque>
#include <list>
#include <map>
#include <memory>
#include <optional>
#include <random>
#include <set>
#include <string>
#include <utility>
#include <vector>

#include "protocol/result.h"
#include "proxy/core/gate/client.h"
#include "proxy/core/gate/trace.h"
#include "proxy/core/net/address.h"
#include "proxy/core/upstream/devices.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/device_notes.h"
#include "proxy/lab/fleet/want.h"
#include "proxy/lab/lease/labels.h"
#include "proxy/lab/lease/local_pool.h"
#include "proxy/lab/lease/machine.h"
#include "proxy/lab/lease/messages.h"
#include "proxy/lab/lease/remote_lab.h"

namespace adbproxy::simulation {

struct World {
  explicit World(unsigned seed) : random(seed) {}
  Millis below(Millis limit) { return static_cast<Millis>(random() % limit); }
  // Mostly at once, and now and then seconds late.
  Millis soon() { return now + (below(5) == 0 ? below(3000) : 0); }

  std::mt19937 random;
  Millis now = 1'000'000;
  int links = 0;
};

// What outlasts a lab's process.
struct Phone {
  std::vector<std::string> serials;
  int sdk = 34;
  Millis broken_until = 0;
  Labels labels{};
  std::string number = "phone-" + serials.front();  // ro.serialno
  std::string boot_id = serials.front();
  bool has_passed = false;        // its last inspection was a check, and found it working
  std::string user{};             // the last job to use it since its reset
  std::string more_properties{};  // as getprop prints them
  bool is_frozen = false;         // it is listed, and answers nothing
  int polls = 0;
  int inspections = 0;
  std::string state = "device";
  std::string usb{};
  std::vector<std::string> recoveries{};  // the reason and the port of each
  std::vector<std::string> marks{};       // each new user, and "reset"
};

class Process;

// A computer, which may or may not be running its adbproxy.
struct Host {
  World& world;
  std::string name;
  std::vector<Host*> labs{};
  std::vector<Phone> phones{};
  RemoteLab::Role role = RemoteLab::Role::hub;
  bool resets = false;
  bool recovers = false;
  Millis cut_off_until = 0;  // its packets are held up, and new connections fail
  struct File {
    std::map<std::string, std::pair<Lease, size_t>> leases;  // with the number of its source
    std::set<std::string> resets;
    std::map<std::string, std::string> phones;                 // of the serials in those
    std::map<std::string, std::map<std::string, Form>> drops;  // by lab and token
  } file{};
  std::shared_ptr<Process> process{};

  bool is_reachable() const { return world.now >= cut_off_until; }
  Phone& phone(const std::string& serial) {
    return *std::ranges::find_if(
        phones, [&](const Phone& each) { return std::ranges::count(each.serials, serial) > 0; });
  }
};

// A TCP connection: each direction keeps its order, and a close loses what is under way.
struct Connection {
  struct Direction {
    std::deque<std::pair<Millis, std::string>> messages;
    std::optional<Form> take(Millis now) {
      if (messages.empty() || messages.front().first > now) return std::nullopt;
      Form message = Form::parse(messages.front().second);
      messages.pop_front();
      return message;
    }
  };
  bool carries() const { return !is_closed && from->is_reachable() && to->is_reachable(); }

  Host* from;
  Host* to;
  Client client;
  Millis last_carried;
  uint64_t number = 0;
  bool is_closed = false;
  bool is_pinged = true;
  Direction up{};
  Direction down{};
};

class Pool final : public LocalPool {
 public:
  Pool(LeaseMachine& machine, Host& host, Host::File& wanted)
      : LocalPool(machine, {}, host.resets ? AfterLease::reset : AfterLease::free,
                  host.recovers ? WhenUnusable::recover : WhenUnusable::wait),
        host_(host),
        wanted_(wanted) {}

  void step() {
    if (is_stale) list_devices();
    std::erase_if(inspections_, [this](const auto& entry) {
      return host_.world.now >= entry.second && finish_inspection(entry.first);
    });
    for (const DevicePtr& device : std::exchange(polls_, {})) finish_poll(device);
    serve();
  }

  bool is_stale = true;
  std::optional<Error> outage;
  std::set<std::string> unplugged;

 private:
  void list_devices() {
    std::vector<DevicePtr> devices;
    for (const Phone& phone : host_.phones) {
      for (const std::string& serial : phone.serials) {
        if (unplugged.contains(serial)) {
          stays_.erase(serial);
          continue;
        }
        DevicePtr& device = stays_[serial];
        if (!device || device->state != phone.state) {
          device = std::make_shared<Device>();
          device->serial = device->origin.serial = serial;
          device->state = phone.state;
          device->path = phone.usb;
          if (phone.state == "device") read(*device);
        }
        devices.push_back(device);
      }
    }
    update(devices, Knowledge::whole, outage);
    is_stale = false;
  }

  bool read(Device& device) {
    const Phone& phone = host_.phone(device.serial);
    if (phone.is_frozen) return false;
    notes_of(device).properties = std::make_shared<Properties>(
        fmt::format("{}[ro.build.version.sdk]: [{}]\n[sys.boot_completed]: [1]\n"
                    "[ro.serialno]: [{}]\n[boot_id]: [{}]\n",
                    phone.more_properties, phone.sdk, phone.number, phone.boot_id));
    return true;
  }

  void finish_poll(const DevicePtr& device) {
    host_.phone(device->serial).polls++;
    polled(device, read(*device) ? Status{} : error("it does not answer"));
    const Entry* entry = find(device->serial);
    if (entry != nullptr && entry->may_be_stale) is_stale = true;
  }

  // A reset waits for the disk, as the real one does.
  bool finish_inspection(const std::string& serial) {
    Phone& phone = host_.phone(serial);
    bool resets = wanted_.resets.contains(serial);
    if (resets && !host_.file.resets.contains(serial)) return false;
    bool works = host_.world.now >= phone.broken_until && !phone.is_frozen;
    if (!resets && !stays_.contains(serial)) works = false;
    phone.inspections++;
    if (const Entry& entry = *find(serial); entry.is_recovering)
      phone.recoveries.push_back(entry.recovery_reason(host_.world.now) + ' ' + entry.usb);
    phone.has_passed = works && !resets;
    if (resets && works) {
      phone.user.clear();
      phone.marks.emplace_back("reset");
    }
    inspected(serial, works ? Status{} : error("it is broken"));
    return true;
  }

  void wake() override {}
  void inspect(const Entry& entry) override { inspections_[entry.serial] = host_.world.soon(); }
  void poll(const Entry& entry) override { polls_.push_back(entry.device); }
  void changed(const Entry& entry) override {
    wanted_.resets.erase(entry.serial);
    if (entry.needs_reset) wanted_.resets.insert(entry.serial);
    if (entry.needs_reset) wanted_.phones[entry.serial] = entry.phone;
  }
  Labels labels_of(const Entry& entry) override { return host_.phone(entry.serial).labels; }
  std::set<std::string> serials_in_use() const override { return {}; }

  Host& host_;
  Host::File& wanted_;
  std::map<std::string, Millis> inspections_;
  std::map<std::string, DevicePtr> stays_;
  std::vector<DevicePtr> polls_;
};

class Lab final : public RemoteLab {
 public:
  Lab(LeaseMachine& machine, Host& own, Host& other, Host::File& wanted)
      : RemoteLab(machine, other.name, own.role),
        host(other),
        link(fmt::format("link {}", ++own.world.links)),
        own_(own),
        drops_(wanted.drops[other.name]) {
    for (const auto& [token, record] : own.file.drops[other.name]) restore_drop(record);
  }
  ~Lab() override {
    if (connection) connection->is_closed = true;
  }

  void step();

  Host& host;
  const std::string link;
  std::shared_ptr<Connection> connection;

 private:
  void wake() override {}
  void keep(const std::string& token, const Form& record) override {
    record.fields.empty() ? void(drops_.erase(token)) : void(drops_[token] = record);
  }

  Host& own_;
  std::map<std::string, Form>& drops_;
};

// One run of an adbproxy. Destroying it is a crash.
class Process final : public LeaseMachine {
 public:
  explicit Process(Host& host) : LeaseMachine(kNever), host_(host) {
    if (!host.phones.empty()) sources_.push_back(&pool.emplace(*this, host, wanted_));
    for (Host* lab : host.labs) sources_.push_back(&labs.emplace_back(*this, host, *lab, wanted_));
    set_sources(sources_);
    for (const std::string& serial : host.file.resets)
      pool->restore(serial, {host.file.phones.at(serial)}, {});
    for (const auto& [id, record] : host.file.leases) {
      Lease lease = record.first;
      lease.source = sources_[record.second];
      for (const std::string& serial : pool ? lease.serials : std::vector<std::string>())
        pool->restore(serial, {host.file.phones.at(serial)}, id);
      REQUIRE(restore(lease));
    }
  }
  ~Process() override {
    for (const auto& connection : accepted_) connection->is_closed = true;
  }

  void accept(const std::shared_ptr<Connection>& connection) {
    connection->number = connect([this, connection](const std::string& token,
                                                    const LeaseStatus& status) {
      connection->down.messages.emplace_back(host_.world.soon(), status.form(token, now()).text());
    });
    accepted_.push_back(connection);
  }

  void step() {
    accepted_.remove_if([this](const auto& connection) { return !listen(*connection); });
    tick();
    if (pool) pool->step();
    if (write_ && now() >= write_->done) {
      host_.file = write_->file;
      saved(std::exchange(write_, std::nullopt)->changes);
    }
    if (!write_ && (std::exchange(is_unsaved_, false) || wanted_.resets != host_.file.resets))
      write_ = {host_.world.soon(), changes(), wanted_};
    for (Lab& lab : labs) lab.step();
  }

  Millis now() const override { return host_.world.now; }

  std::optional<Pool> pool;
  std::list<Lab> labs;
  std::map<std::string, Lease> holds;  // by serial, which is unique in a simulation
  std::vector<std::string> unserved;   // by name

 private:
  bool listen(Connection& connection) {
    if (connection.carries() && connection.is_pinged) connection.last_carried = now();
    while (auto message = connection.carries() ? connection.up.take(now()) : std::nullopt)
      receive(connection.number, connection.client, *message);
    bool sees_close = connection.is_closed && connection.from->is_reachable();
    if (!sees_close && now() - connection.last_carried < kLeaseSilence) return true;
    connection.is_closed = true;
    disconnect(connection.number, sees_close ? Parting::closed : Parting::fell_silent,
               now() - connection.last_carried);
    return false;
  }

  Result<std::shared_ptr<void>> admit(const Lease& /*lease*/) override {
    return std::shared_ptr<void>(std::make_shared<int>());
  }
  void lock_devices(const Lease& lease) override {
    for (const std::string& serial : lease.serials) {
      REQUIRE((!holds.contains(serial) || holds.at(serial).id == lease.id));
      for (const std::string& twin : pool ? host_.phone(serial).serials : lease.serials)
        REQUIRE((!pool || twin == serial || !holds.contains(twin)));
      // What is granted anew has just passed its check.
      if (pool && !lease.request.held && lease.granted == now() && !holds.contains(serial))
        REQUIRE(host_.phone(serial).has_passed);
      holds.insert_or_assign(serial, lease);
    }
  }
  void unlock_devices(const Lease& lease, const std::string& /*why*/) override {
    std::erase_if(holds, [&](const auto& entry) { return entry.second.id == lease.id; });
  }
  void note_unserved(const Lease& lease, const std::string& /*why*/) override {
    unserved.push_back(lease.request.name);
  }
  void save(const Lease& lease) override {
    is_unsaved_ = true;
    wanted_.leases.erase(lease.id);
    if (lease.state != Lease::State::held) return;
    Lease record{.id = lease.id, .request = lease.request, .holder = lease.holder};
    record.serials = lease.serials;
    record.granted = lease.granted;
    for (const std::string& serial : pool ? lease.serials : std::vector<std::string>())
      wanted_.phones[serial] = pool->find(serial)->phone;
    size_t source = std::ranges::find(sources_, lease.source) - sources_.begin();
    wanted_.leases.emplace(lease.id, std::pair(record, source));
  }
  std::vector<std::string> names_of(const Lease& lease) const override { return lease.serials; }

  struct Write {
    Millis done;
    uint64_t changes;
    Host::File file;
  };
  Host& host_;
  Host::File wanted_;
  bool is_unsaved_ = false;
  std::optional<Write> write_;
  std::vector<LeaseSource*> sources_;
  std::list<std::shared_ptr<Connection>> accepted_;
};

// A connection that has fallen silent is left open, and may still deliver what it had.
inline void Lab::step() {
  constexpr Millis kPatience = 15'000;
  World& world = own_.world;
  if (!needs_connection()) return;
  if (connection && (connection->is_closed || world.now - connection->last_carried > kPatience)) {
    std::exchange(connection, nullptr)->is_pinged = false;
  } else if (!connection && host.process && host.is_reachable() && own_.is_reachable()) {
    Client client{.address = Ip::loopback4(), .link = link};
    connection = std::make_shared<Connection>(Connection{&own_, &host, client, world.now});
    host.process->accept(connection);
  }
  if (!connection) return lose_connection({LeaseStatus::State::down, "no connection"});
  while (auto message = connection->carries() ? connection->down.take(world.now) : std::nullopt)
    receive(*message);
  for (const Form& message : take_messages())
    connection->up.messages.emplace_back(world.soon(), message.text());
}

}  // namespace adbproxy::simulation
