// One libFuzzer target for each parser. FUZZ_PARSER names it; without that, the program writes each
// parser's samples into a folder of its name.
#include <cstdlib>
#include <filesystem>
#include <fstream>

#include "tests/unit/parsers.h"

namespace {

bool (*holds)(std::string_view) = nullptr;

void write_samples(const adbproxy::properties::Parser& parser) {
  std::filesystem::create_directory(parser.name);
  for (size_t i = 0; i < parser.samples.size(); i++) {
    std::ofstream(fmt::format("{}/sample-{}", parser.name, i)) << parser.samples[i];
  }
}

}  // namespace

extern "C" int LLVMFuzzerInitialize(int* /*argc*/, char*** /*argv*/) {
  const char* wanted = std::getenv("FUZZ_PARSER");
  for (const auto& parser : adbproxy::properties::parsers()) {
    if (wanted == nullptr) {
      write_samples(parser);
    } else if (parser.name == wanted) {
      holds = parser.holds;
    }
  }
  if (holds == nullptr) std::exit(wanted == nullptr ? 0 : 2);
  return 0;
}

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  if (!holds({reinterpret_cast<const char*>(data), size})) std::abort();
  return 0;
}
