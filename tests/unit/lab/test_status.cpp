// A device's status on the wire, and the page's filter.
#include <doctest/doctest.h>

#include <array>
#include <random>
#include <string>
#include <string_view>
#include <utility>

#include "protocol/text.h"
#include "proxy/lab/common/form.h"
#include "proxy/lab/fleet/device_status.h"
#include "proxy/lab/lease/survey_rows.h"
#include "proxy/lab/status/filter.h"

namespace adbproxy {
namespace {

using Stage = DeviceStatus::Stage;
using Trouble = DeviceStatus::Trouble;
using Words = std::pair<std::string_view, std::string_view>;

TEST_CASE("a status without the field `trouble` is understood, and its fields are sent on") {
  for (Words pair : std::to_array<Words>({
           {"status=free&state=device", "free"},
           {"status=booting&state=device", "booting"},
           {"status=reserved&state=device", "reserved for a waiting job"},
           {"status=not+answering&state=device", "not answering"},
           {"state=offline", "offline"},
           {"status=leased&state=device&holder=ann&since=5&expires=9", "leased to ann"},
           {"status=leased&state=recovery&holder=ann", "leased to ann, and recovery"},
           {"status=leased&state=away&holder=ann", "leased to ann, and missing"},
           {"status=resetting&state=device&since=5", "being reset"},
           {"status=set+aside&state=offline&since=5&problem=flat", "set aside: flat"},
           {"status=out+of+service&state=device", "out of service"},
           {"status=missing&since=5", "missing"},
       })) {
    CAPTURE(pair.first);
    Form form = Form::parse(pair.first);
    DeviceStatus status = DeviceStatus::parse(form);
    CHECK(status.text() == pair.second);
    for (const char* key : {"status", "state", "holder", "since", "expires", "problem"})
      CHECK(status.form().get(key) == form.get(key));
  }
  CHECK(!DeviceStatus::parse(Form::parse("status=of+a+later+version&state=device")).is_free());
}

TEST_CASE("any status means the same after any number of hops") {
  std::mt19937 random(1);
  for (int i = 0; i < 2000; i++) {
    DeviceStatus status{.stage = static_cast<Stage>(random() % 8),
                        .holder = "ann",
                        .trouble = static_cast<Trouble>(random() % 8),
                        .problem = random() % 2 == 0 ? "" : "a&b=c"};
    if (status.trouble == Trouble::set_aside && random() % 2 == 0) status.state = "offline";
    if (status.trouble == Trouble::unusable) status.state = "no permissions";
    if (status.trouble == Trouble::missing) status.state = "";
    std::string sent = status.form().text();
    CAPTURE(sent);
    DeviceStatus heard = DeviceStatus::parse(Form::parse(sent));
    REQUIRE(heard.conditions() == status.conditions());
    REQUIRE(heard.text() == status.text());
    REQUIRE(heard.form().text() == sent);
    REQUIRE((status.form().get("status") == "free") == status.is_free());
  }
}

TEST_CASE("the filter") {
  const std::array rows = {
      DeviceRow{.serial = "A", .model = "Pixel 7", .android = "14", .sdk = "34"},
      DeviceRow{.serial = "B",
                .status = {.trouble = Trouble::set_aside, .problem = "no free space, 14 left"},
                .model = "Pixel 7",
                .android = "13",
                .sdk = "33"},
      DeviceRow{.serial = "C",
                .status = {.state = "offline",
                           .stage = Stage::leased,
                           .holder = "free tier",
                           .trouble = Trouble::unusable},
                .model = "Android SDK built for x86",
                .android = "8.1.0",
                .sdk = "27",
                .labels = "free"}};
  for (Words pair : std::to_array<Words>({
           {"free", "A"},
           {"FREE pixel", "A"},
           {"label=free", "C"},
           {"set aside", "B"},
           {"space", "B"},
           {"offline leased", "C"},
           {"sdk 34", "A"},
           {"SDK 30+", "AB"},
           {"android 14", "A"},
           {"android=13", "B"},
           {"android>=13", "AB"},
           {"android sdk", "C"},
           {"model=Pixel 7", "AB"},
           {"model=Pixel 7 free", "A"},
           {"model=Pixel 7 sdk 33", "B"},
           {"model=Pix* b", "B"},
           {"free leased", ""},
           {"", "ABC"},
       })) {
    CAPTURE(pair.first);
    auto filter = RowFilter::parse(pair.first);
    REQUIRE(filter);
    std::string found;
    for (const DeviceRow& row : rows) found += filter->accepts(row) ? row.serial : "";
    CHECK(found == pair.second);
  }
}

}  // namespace
}  // namespace adbproxy
