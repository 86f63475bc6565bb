// The life of leases. Each waits at our own shelf and at every lab behind us, and the first to
// offer devices wins.
#pragma once

#include "proxy/lease/lease_client.h"
#include "proxy/lease/local_pool.h"
#include "proxy/lease/resets.h"
#include "proxy/lease/store.h"

namespace adbproxy {

// How long a lease outlasts its holder's connection, and its silence.
constexpr Duration kLeaseGrace = 5s;
constexpr Duration kLeaseSilence = 60s;

class Leases final : Fleet::Observer {
 public:
  struct Settings {
    std::string file;
    std::optional<Duration> longest;
    std::string reset;
  };
  struct Totals {
    uint64_t granted = 0;
    uint64_t ended = 0;
    int64_t waited_ms = 0;
    int64_t held_ms = 0;
  };
  using Tell = std::function<void(const LeaseStatus&)>;

  Leases(Fleet& fleet, const Gate& gate, PropertyReader& reader, Settings settings);
  Status start();
  // From now on nothing is granted and nothing lapses.
  Task<> stop();

  // Queues, or takes up the lease with the same token. `tell` is called from the loop, until the
  // lease ends or its `connection` does.
  Result<Lease*> ask(const Client& holder, LeaseRequest ask, uint64_t connection, Tell tell);
  uint64_t new_connection() { return ++last_number_; }
  static std::string id_of(const Client& holder, const std::string& token);
  // Null if there is none.
  Lease* find(const std::string& id);
  // It ends that long from now, or at --max-lease.
  void set_term(Lease& lease, std::optional<Duration> term);
  // A holder can still get a lease back that has `lapsed`.
  void end(Lease& ending, std::string why, bool lapsed = false);
  void end_all(const Eviction& eviction);
  void disconnect(uint64_t connection, bool fell_silent);
  // Waits until a lab behind us has confirmed the ends.
  Task<> flush(Upstream& lab, Deadline deadline);

  // Oldest first.
  std::vector<Lease*> in_state(Lease::State state);
  const Totals& totals() const { return totals_; }

 private:
  void connected(Upstream& upstream) override;
  void devices_changed() override { restock(); }
  void restock();
  Task<> follow_properties(PropertyReader& reader);
  Task<> keep_time();

  Result<Lease*> admit(Lease lease);
  bool is_lab(const Upstream& upstream) const {
    return fleet_.holds.one_job || upstream.was_proxy();
  }
  void ask_labs(Lease& lease);
  void review_soon(const std::string& id = {});
  void review();
  void advance(Lease& lease);
  bool take_first_offer(Lease& lease);
  std::optional<LeaseStatus> best_verdict(const Lease& lease) const;
  void requeue(Lease& lease);
  void forget_lapsed_on(const Lease& lease);
  void grant(Lease& lease);
  std::string devices_text(const Lease& lease) const;
  void place_holds(const Lease& lease);
  void holds_changed();
  void evict(const Lease& lease, bool holder_too, std::string_view why);
  Task<> announce_grant(std::string id);
  void tell(Lease& lease, LeaseStatus news);
  LeaseFile content();

  Fleet& fleet_;
  Settings settings_;
  LocalPool pool_;
  Resets resets_;
  LeaseStore store_;
  Quota quota_;
  std::map<std::string, Lease> leases_;  // by id
  std::map<std::string, Lease> lapsed_;  // while nothing has happened to their devices
  std::map<Upstream*, LeaseClient> lines_;
  std::set<std::string> changed_;
  uint64_t last_number_ = 0;
  bool stale_stock_ = true;
  uint64_t changes_ = 0;
  bool stopping_ = false;
  Totals totals_;
  Timer review_{[this] { review(); }};
  TaskSet tasks_;
};

}  // namespace adbproxy
