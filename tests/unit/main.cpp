#include <doctest/doctest.h>

#include <csignal>

#include "proxy/core/loop/log.h"
#include "proxy/core/loop/loop.h"

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  adbproxy::log::set_level(adbproxy::log::Level::error);
  // Tests turn the loop by hand between their own reads and writes, so it must never sleep.
  adbproxy::Handle<uv_idle_t> no_sleep(new uv_idle_t);
  uv_idle_init(adbproxy::loop(), no_sleep.get());
  uv_idle_start(no_sleep.get(), [](uv_idle_t*) {});
  int status = doctest::Context(argc, argv).run();
  no_sleep.reset();
  return adbproxy::close_loop() ? status : 1;
}
