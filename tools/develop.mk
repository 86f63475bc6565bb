# The targets that install what they need first. See the README.

SUBMAKE = $(MAKE) --no-print-directory -s -j$(JOBS)
SANITIZE := -g1 -fsanitize=address,undefined -fno-sanitize-recover=all -D_GLIBCXX_ASSERTIONS
IN_LAB := PYTHONPATH=tools PYTHONDONTWRITEBYTECODE=1 tools/isolate /usr/bin/python3
PYTEST := $(IN_LAB) -m pytest -c tests/pytest.ini
# Lab tests mostly wait, so there are more workers than cores.
WORKERS ?= 8
FUZZ_SECONDS ?= 120
SOAK_SECONDS ?= 600

.PHONY: run demo test test-all test-tools soak fuzz bench lint-deps lint format sanitized \
	release

run:
	@tools/install-deps build adb
	@echo Building...
	@$(SUBMAKE) all
	ulimit -n "$$(ulimit -Hn)" && adb start-server
	@echo 'In another terminal: adb -P 5038 devices, or open http://127.0.0.1:5038/'
	$(BUILD)/adbproxy

demo:
	@tools/install-deps build lab
	@echo Building...
	@$(SUBMAKE) all
	@$(IN_LAB) tools/demo.py

UNIT_FOLDERS := tests/unit $(patsubst %/,%,$(wildcard tests/unit/*/))
# Optimising the tests themselves takes longer than running them.
$(UNIT_FOLDERS:%=$(BUILD)/obj/%.o): private COMPILE += -O0 -U_FORTIFY_SOURCE
$(BUILD)/unit-tests: $(patsubst %,$(BUILD)/obj/%.o,$(filter-out proxy,$(FOLDERS)) $(UNIT_FOLDERS))
	$(CXX) $(CXXFLAGS) $(LDFLAGS) -o $@ $^ $(OUR_LIBS)

# Optimising it, or relocating it at each start, would cost the tests more time than it saves.
sanitized:
	@$(MAKE) --no-print-directory BUILD=build/sanitized CXXFLAGS='$(SANITIZE) -fno-pie -no-pie' \
		build/sanitized/adbproxy build/sanitized/unit-tests

# The last release, as its own Makefile builds it. Tests take the one in O0/, which is quick to
# compile, and the benchmark the one in optimised/.
RELEASE := 5e886a2
release: build/release/O0/adbproxy
build/release/%/adbproxy:
	@mkdir -p $(@D)/source
	git -c 'safe.directory=*' archive $(RELEASE) | tar -x -C $(@D)/source
	@$(MAKE) --no-print-directory -s -C $(@D)/source BUILD=.. \
		$(if $(filter O0,$*),CXXFLAGS=-O0) all

# tests/usb needs a guest machine, and has a target of its own.
LAB_TESTS = $(PYTEST) -n $(WORKERS) --ignore tests/usb tests

test:
	@tools/install-deps build lab test network
	@$(SUBMAKE) all core $(BUILD)/unit-tests
	$(BUILD)/unit-tests
	$(LAB_TESTS) --part quick --builds plain,core

# All that `make test` leaves out.
test-all:
	@tools/install-deps build lab test network package clients
	@$(SUBMAKE) all man release sanitized
	build/sanitized/unit-tests
	$(LAB_TESTS) --part rest --builds plain,sanitized
	@$(MAKE) --no-print-directory test-tools

# The files in tests/tools are not named test_*, so only this target collects them.
test-tools:
	@tools/install-deps build lab test tools
	@$(SUBMAKE) all
	PYTHONPATH=tools:tests/helpers:tests/tools PYTHONDONTWRITEBYTECODE=1 tools/isolate \
		/usr/bin/python3 -m pytest -c tests/pytest.ini -p runner_host -n 3 tests/tools/check_*.py

soak:
	@tools/install-deps build lab test network
	@$(SUBMAKE) all sanitized
	SOAK_SECONDS=$(SOAK_SECONDS) $(PYTEST) -n 5 -rP --builds plain,sanitized tests/soak

$(BUILD)/fuzzer: $(patsubst %,$(BUILD)/obj/%.o,$(filter-out proxy,$(FOLDERS)) tests/fuzz)
	$(CXX) $(CXXFLAGS) -fsanitize=fuzzer -o $@ $^ $(OUR_LIBS)

# clang 14 cannot compile its check of function types into a coroutine.
FOR_FUZZING := -O1 $(SANITIZE) -fno-sanitize=function -fsanitize=fuzzer-no-link
fuzz:
	@tools/install-deps build fuzz
	@$(SUBMAKE) BUILD=build/fuzz CXX=clang++ CXXFLAGS='$(FOR_FUZZING)' build/fuzz/fuzzer
	tests/fuzz/run build/fuzz/fuzzer $(FUZZ_SECONDS) $(JOBS)

$(BUILD)/bench/%: tools/bench/%.cpp tools/bench/wire.h
	@mkdir -p $(@D)
	$(COMPILE) -pthread -o $@ $<

bench:
	@tools/install-deps build lab network bench
	@$(SUBMAKE) all build/release/optimised/adbproxy \
		$(addprefix $(BUILD)/bench/,load server slow_link)
	@$(IN_LAB) -m bench $(GROUPS)

CPP_FILES = $(shell git ls-files -co --exclude-standard '*.cpp' '*.h')
SHELL_FILES = $(shell git grep --untracked -lE '^(#!/bin/(ba)?sh|# shellcheck shell)' -- ':!*.py' ':!*.md')

# A step of its own, because make expands a whole recipe first and OUR_FLAGS needs the libraries.
lint-deps:
	@tools/install-deps build lint

lint: lint-deps
	clang-format --dry-run -Werror $(CPP_FILES)
	/usr/bin/python3 -m flake8 tests tools
	MYPYPATH=tools /usr/bin/python3 -m mypy --strict --cache-dir $(BUILD)/mypy tools
	shellcheck $(SHELL_FILES)
	tools/check-source
	@$(SUBMAKE) -k $(LINTED) $(addprefix alone/,$(sort $(basename $(CPP_FILES))))

# Each header and each source must compile alone. With the header first, one run shows both.
alone/%:
	$(CXX) $(OUR_FLAGS) $(AS_ONE_UNIT) -fsyntax-only -x c++ /dev/null \
		$(addprefix -include ,$(wildcard $*.h) $(wildcard $*.cpp))

# clang-tidy takes a folder as one unit too, which is several times faster. Its analyzer looks into
# included sources only if the unit has this name. The small programs are taken one by one.
UNITS := $(FOLDERS) proxy/core $(UNIT_FOLDERS)
LINTED = $(addprefix tidy/,$(UNITS) $(wildcard tests/fuzz/*.cpp tests/helpers/*.cpp tools/*/*.cpp))
TIDY_FLAGS = $(OUR_FLAGS) -Wno-shadow -fno-caret-diagnostics \
	-Xclang -analyzer-config -Xclang max-nodes=50000
# The analyzer takes doctest's strings for leaks. The sanitizer finds real ones.
$(UNIT_FOLDERS:%=tidy/%): TIDY_OPTIONS := --checks=-clang-analyzer-cplusplus.NewDeleteLeaks
tidy/%:
	@mkdir -p $(BUILD)/$@
	@printf '#include "%s"  // NOLINT\n' $(sort $(wildcard $*/*.cpp $(filter %.cpp,$*))) \
		> $(BUILD)/$@/UnifiedSource.cpp
	clang-tidy --quiet --config-file=.clang-tidy $(TIDY_OPTIONS) $(BUILD)/$@/UnifiedSource.cpp \
		-- $(TIDY_FLAGS)

format:
	clang-format -i $(CPP_FILES)
