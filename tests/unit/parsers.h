// Each parser's property, with the samples that its inputs are made from.
#pragma once

#include <string>
#include <vector>

#include "proxy/core/loop/system.h"
#include "proxy/lab/common/digest.h"
#include "proxy/lab/console/commands.h"
#include "proxy/lab/device/packet.h"
#include "tests/unit/properties.h"

namespace adbproxy::properties {

struct Parser {
  std::string name;
  bool (*holds)(Input);
  std::vector<std::string> samples;
};

inline std::vector<Parser> parsers() {
  std::string token(kTokenSize, 'a');
  return {
      {"frame", same_in_any_split<frames_in>, {"000chost:version000Ahost:kill!0000"}},
      {"request",
       request,
       {"host-serial:tcp:[::1]:5555:tport:serial:x", "host-transport-id:7:transport-id:0",
        "host-serial:localfilesystem:a:kill", "host-serial:vsock:1:2:transport-usb",
        "host-usb:forward:tcp:1;tcp:2", "host-serial:a.[::1]:5:wait-for-any-device-recovery",
        "reverse:list-forward", "shell,v2:ls"}},
      {"rule_command",
       rule_command,
       {"forward:norebind:tcp:0;tcp:1", "killforward:tcp:1", "killforward-all", "h tcp:1 tcp:2\n"}},
      {"socket_spec", socket_spec, {"tcp:[::1]:80", "tcp:h:1", "localabstract:x", "local:/a"}},
      {"device_list",
       device_list,
       {"a b                    device 1-4 product:p model:m device:d transport_id:3\n"
        "x no permissions (why); see transport_id:4\n"}},
      {"link",
       link,
       {"adbproxy:1:claim:" + token, "adbproxy:probe:" + token,
        "adbproxy:2:resume:" + token + ":1:99", "open " + token + " tcp:1#2"}},
      {"resumable_link",
       resumable_link,
       {link_record(link_frame('O', 1, 0) + link_frame('D', 1, 2, "hi") + link_frame('S', 1, 0)) +
        link_record("") +
        link_record(link_frame('C', 1, 9) + link_frame('H', 1, 0) + link_frame('O', 2, 0) +
                    link_frame('X', 2, 6, "lab it") + link_frame('E', 1, 0))}},
      {"packet",
       same_in_any_split<packets_in>,
       {packet_bytes({Command::cnxn, kVersion, 4096, "host::features=a,delayed_ack"}) +
        packet_bytes({Command::wrte, 1, 2, "data"}) + packet_bytes({Command::wrte, 1, 2}) +
        packet_bytes({Command::clse, 1, 2})}},
      {"http",
       same_in_any_split<heads_in>,
       {"GET /?q HTTP/1.1\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13"
        "\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n\r\nHEAD / HTTP/1.0\n\n"}},
      {"websocket",
       same_in_any_split<messages_in>,
       {masked_frame(0x02, "first") + masked_frame(0x89, "ping") +
        masked_frame(0x80, std::string(200, 'x')) + masked_frame(0x88, "\x03\xe8")}},
      {"keys_file", keys_file, {"\xef\xbb\xbf# keys\r\n" + sample_key() + "\tci@runner\r\n"}},
      {"port_map",
       port_map,
       {"# lab\nA B 6100 # x\r\n\\x23c\t6101", "\xff\xfe"s + "A\0 \0\x31\0\x3d\xd8\x00\xde"s}},
      {"labels",
       labels,
       {"# lab\nA1 sim, Camera # top shelf\r\nB\tout-of-service # swollen\nA1 x"}},
      {"lease",
       lease,
       {"token=" + token + "&n=2&name=a+%26&want=sdk%3D34..&want=sdk=34+&take=1",
        "state=held&serial=a&serial=b&left=9", "do=release&status=3&fault=hub+it+stopped",
        "adbproxy leases 1\na=b\nend\n"}},
      {"want",
       want,
       {"sdk=..9,30..34\n[ro.build.version.sdk]: [34]",
        "model=P*l 7*\n[ro.product.model]: [Pixel 7]\r\n",
        "abi=x86\n[ro.product.cpu.abilist]: [a,x86]", "SDK>=30, sdk=31-33,35+;label=a b,c"}},
      {"amount", amount, {"1d 2.5h30m", "4294967295 days", "1.5GiB", "90"}},
      {"cached_stream",
       cached_stream,
       {"P\2\0hiO\x24\0"s + sha256("chunk") + "\5\0\1\0D\5\0chunkO\x24\0"s + sha256("chunk") +
            "\5\0\0\0E\0\0"s,
        "adbproxy-cache:" + token + "::sync:"}},
      {"sync",
       same_in_any_split<sync_end_in>,
       {"RECV\1\0\0\0aSEND\1\0\0\0bDONE\0\0\0\0QUIT\0\0\0\0\nDATA\1\0\0\0xDONE\0\0\0\0OKAY\0\0\0\0"s}},
      {"console",
       console,
       {"auth a\r\ngeo fix 1 2\nki\rll\nnetwork  speed 1\nnetwork capture start a\nquit\n",
        "avd name\navd snapshot load a\nsensor get %n\nping\0kill\n"s,
        "sms send 1 " + std::string(kLongestConsoleLine - 11, 'x') + "kill\n"}},
      {"escape", escape, {"a\"<\x1b\xc2\x9b\xe2\x80\xa8\xf0\x9f\x98\x80\xed\xa0\x80"}},
  };
}

}  // namespace adbproxy::properties
