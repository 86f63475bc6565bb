PREFIX ?= /usr/local
# Hardened as Debian's packages are, because the .deb holds this very program. -g1 is enough for
# backtraces and profiles, and compiles in two thirds of the time.
CXXFLAGS ?= -O2 -g1 -fstack-protector-strong -U_FORTIFY_SOURCE -D_FORTIFY_SOURCE=2
LDFLAGS ?= -Wl,-z,relro,-z,now
PKG_CONFIG ?= pkg-config
BUILD ?= build
JOBS ?= $(shell nproc)
# How fmt and the C++ library are linked. Static, the program runs on more systems and takes less
# memory. The sanitizers replace parts of the shared C++ library.
RUNTIME ?= $(if $(findstring -fsanitize,$(CXXFLAGS)),shared,static)

VERSION := $(shell sed -n 's/.*kProgramVersion = "\(.*\)";/\1/p' protocol/version.h)
LIBRARIES := libuv fmt libssl libcrypto
OUR_FLAGS = -std=c++20 -pthread -I. -Wall -Wextra -Wshadow $(if $(CI),-Werror) \
	$(shell $(PKG_CONFIG) --cflags $(LIBRARIES))
OUR_LIBS = -pthread $(shell $(PKG_CONFIG) --libs $(LIBRARIES))
COMPILE = $(CXX) $(OUR_FLAGS) $(FMT_FLAGS) $(CPPFLAGS) $(CXXFLAGS)

CORE_FOLDERS := protocol $(patsubst %/,%,$(wildcard proxy/core/*/))
FOLDERS := $(CORE_FOLDERS) proxy $(patsubst %/,%,$(wildcard proxy/lab/*/))
OBJECTS := $(FOLDERS:%=$(BUILD)/obj/%.o)
PROGRAM = $(BUILD)/adbproxy
PAGES := $(patsubst man/%.md,$(BUILD)/man/%,$(wildcard man/*.md))

.PHONY: all core man install uninstall clean always
all: $(PROGRAM)

$(BUILD)/adbproxy: $(OBJECTS)
	$(CXX) $(CXXFLAGS) $(LDFLAGS) -o $@ $^ $(OUR_LIBS)

# The core alone, which shows that it needs nothing of the lab. We do not ship it.
core: $(BUILD)/adbproxy-core
$(BUILD)/adbproxy-core: private LIBRARIES := libuv fmt
$(BUILD)/adbproxy-core: $(patsubst %,$(BUILD)/obj/%.o,$(CORE_FOLDERS) proxy/core)
	$(CXX) $(CXXFLAGS) $(LDFLAGS) -o $@ $^ $(OUR_LIBS)

STATIC_RUNTIME := -pthread -static-libstdc++ -static-libgcc -Wl,--gc-sections
ifeq ($(RUNTIME),static)
# Debian has no static fmt. In its header-only form, nothing of it can be missing at the link.
FMT_FLAGS := -DFMT_HEADER_ONLY
$(BUILD)/adbproxy $(BUILD)/adbproxy-core $(BUILD)/unit-tests: private OUR_LIBS = $(STATIC_RUNTIME) \
	$(shell $(PKG_CONFIG) --libs $(filter-out fmt,$(LIBRARIES)))
endif

# Other flags compile everything again, so that no package is made of a debugging build.
FLAGS = '$(subst ','\'',$(CXX) $(CPPFLAGS) $(CXXFLAGS) $(LDFLAGS) $(RUNTIME))'
$(BUILD)/obj/flags: always
	@mkdir -p $(@D)
	@printf '%s\n' $(FLAGS) | cmp -s - $@ || printf '%s\n' $(FLAGS) > $@

# Each folder is compiled as one unit, which takes half the time. `make lint` checks that each
# file also stands alone.
AS_ONE_UNIT := -Wno-unknown-warning-option -Wno-subobject-linkage
.SECONDEXPANSION:
$(BUILD)/obj/%.o: $$(wildcard $$*/*.cpp) $(BUILD)/obj/flags
	@mkdir -p $(@D)
	@printf '#include "%s"\n' $(sort $(wildcard $*/*.cpp)) > $(@:.o=.cpp)
	$(COMPILE) $(AS_ONE_UNIT) -MMD -MP -c -o $@ $(@:.o=.cpp)

# The assembler reads these, so the compiler's list of dependencies lacks them.
$(BUILD)/obj/proxy/lab/status.o: proxy/lab/status/page.css proxy/lab/status/page.js

$(BUILD)/obj/%.d: ;
-include $(wildcard $(BUILD)/obj/*.d $(BUILD)/obj/*/*.d $(BUILD)/obj/*/*/*.d)

man: $(PAGES)

$(BUILD)/man/%: man/%.md protocol/version.h Makefile
	@mkdir -p $(@D)
	lowdown -s -Tman --out-no-smarty -M 'source=adbproxy $(VERSION)' \
		-M title=$(basename $*) -M section=$(subst .,,$(suffix $*)) -o $@ $<
	@# Ask for tables, set them apart, indent code, and break no flag at or with a hyphen.
	@sed -i -e "1i'\\\\\" t" -e '/^\.TH /a.nr HY 0\n.nh\n.ad l' -e '/^\.TS$$/i.LP' \
		-e '/^\.EX$$/i.RS 4' -e '/^\.EE$$/a.RE' -e '/^\./!s/-/\\-/g' \
		-e '/^\.TE$$/a.sp' -e 's/ expand allbox;/ allbox;/' -e 's/^\(l [l ]*\)\.$$/\1x./' $@

ROOT = $(DESTDIR)$(PREFIX)
COMPLETION = $(ROOT)/share/bash-completion/completions/adbproxy

install: all man
	install -D -t $(ROOT)/bin $(PROGRAM) tools/adbproxy-ssh
	install -D -m644 -t $(ROOT)/share/man/man1 $(filter %.1,$(PAGES))
	install -D -m644 -t $(ROOT)/share/man/man7 $(filter %.7,$(PAGES))
	install -D -m644 tools/adbproxy.bash $(COMPLETION)

uninstall:
	rm -f $(ROOT)/bin/adbproxy $(ROOT)/bin/adbproxy-ssh $(COMPLETION) \
		$(foreach page,$(notdir $(PAGES)),$(ROOT)/share/man/man$(subst .,,$(suffix $(page)))/$(page))

clean:
	rm -rf $(BUILD)

include tools/develop.mk
include tools/package.mk
include tools/usb.mk
