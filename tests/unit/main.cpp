#include <doctest/doctest.h>

#include <csignal>

#include "proxy/loop/log.h"
#include "proxy/loop/loop.h"
#include "proxy/loop/poller.h"

int main(int argc, char** argv) {
  std::signal(SIGPIPE, SIG_IGN);
  adbproxy::log::set_level(adbproxy::log::Level::error);
  int status = doctest::Context(argc, argv).run();
  adbproxy::poller::close();
  uv_run(adbproxy::loop(), UV_RUN_DEFAULT);
  return uv_loop_close(adbproxy::loop()) == 0 ? status : 1;
}
