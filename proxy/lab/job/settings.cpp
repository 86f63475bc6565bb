#include "proxy/lab/job/settings.h"

#include "protocol/text.h"
#include "proxy/core/loop/log.h"

namespace adbproxy {

void JobSettings::inform(std::string_view text) const {
  if (!quiet) say_lines(text);
}

void say_lines(std::string_view text) {
  for (std::string_view line : split(text, '\n')) log::say("{}", line);
}

}  // namespace adbproxy
