PREFIX ?= /usr/local
CXXFLAGS ?= -O2 -g
PKG_CONFIG ?= pkg-config
BUILD ?= build
JOBS ?= $(shell nproc)

VERSION := $(shell sed -n 's/.*kProgramVersion = "\(.*\)";/\1/p' protocol/version.h)
LIBRARIES := libuv fmt libssl libcrypto
OUR_FLAGS = -std=c++20 -I. -Wall -Wextra -Wshadow $(if $(CI),-Werror) \
	$(shell $(PKG_CONFIG) --cflags $(LIBRARIES))
OUR_LIBS = $(shell $(PKG_CONFIG) --libs $(LIBRARIES))
COMPILE = $(CXX) $(OUR_FLAGS) $(CPPFLAGS) $(CXXFLAGS)

FOLDERS := protocol proxy $(patsubst %/,%,$(wildcard proxy/*/))
OBJECTS := $(FOLDERS:%=$(BUILD)/obj/%.o)
PAGES := $(patsubst man/%.md,$(BUILD)/man/%,$(wildcard man/*.md))

.PHONY: all man install uninstall clean
all: $(BUILD)/adbproxy

$(BUILD)/adbproxy: $(OBJECTS)
	$(CXX) $(CXXFLAGS) $(LDFLAGS) -o $@ $^ $(OUR_LIBS)

# Each folder is compiled as one unit, which takes half the time. `make lint` checks that each
# file also stands alone.
AS_ONE_UNIT := -Wno-unknown-warning-option -Wno-subobject-linkage
.SECONDEXPANSION:
$(BUILD)/obj/%.o: $$(wildcard $$*/*.cpp)
	@mkdir -p $(@D)
	@printf '#include "%s"\n' $(sort $(wildcard $*/*.cpp)) > $(@:.o=.cpp)
	$(COMPILE) $(AS_ONE_UNIT) -MMD -MP -c -o $@ $(@:.o=.cpp)

-include $(wildcard $(BUILD)/obj/*.d $(BUILD)/obj/*/*.d)

man: $(PAGES)

$(BUILD)/man/%: man/%.md
	@mkdir -p $(@D)
	lowdown -s -Tman --out-no-smarty -M 'source=adbproxy $(VERSION)' \
		-M title=$(basename $*) -M section=$(subst .,,$(suffix $*)) -o $@ $<
	@# Ask for tables, set them apart, and break no flag with a hyphen.
	@sed -i -e "1i'\\\\\" t" -e '/^\.TH /a.nr HY 0\n.nh\n.ad l' -e '/^\.TS$$/i.LP' \
		-e 's/ expand allbox;/ allbox;/' -e 's/^\(l [l ]*\)\.$$/\1x./' $@

ROOT = $(DESTDIR)$(PREFIX)
COMPLETION = $(ROOT)/share/bash-completion/completions/adbproxy

install: all man
	install -D -t $(ROOT)/bin $(BUILD)/adbproxy tools/adbproxy-ssh
	install -D -m644 -t $(ROOT)/share/man/man1 $(filter %.1,$(PAGES))
	install -D -m644 -t $(ROOT)/share/man/man7 $(filter %.7,$(PAGES))
	install -D -m644 tools/adbproxy.bash $(COMPLETION)

uninstall:
	rm -f $(ROOT)/bin/adbproxy $(ROOT)/bin/adbproxy-ssh $(COMPLETION) \
		$(foreach page,$(notdir $(PAGES)),$(ROOT)/share/man/man$(subst .,,$(suffix $(page)))/$(page))

clean:
	rm -rf $(BUILD)

include tools/develop.mk
