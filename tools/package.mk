# The packages, and the tests of them that `make test-all` leaves out.

.PHONY: deb portable test-arm64 test-install

NATIVE_ARCH := $(shell dpkg --print-architecture 2>/dev/null)
ARCH := $(NATIVE_ARCH)
PACKAGE = adbproxy_$(VERSION)_$(ARCH)

ARM64_ROOT := $(CURDIR)/build/tools/arm64
FOR_ARM64 := BUILD=$(BUILD)/arm64 CXX=aarch64-linux-gnu-g++ \
	CPPFLAGS='$(patsubst %,-isystem $(ARM64_ROOT)/usr/%,include include/aarch64-linux-gnu)' \
	LDFLAGS='$(LDFLAGS) -L$(ARM64_ROOT)/usr/lib/aarch64-linux-gnu'

ifeq ($(ARCH),$(NATIVE_ARCH))
ARCH_BUILD := $(BUILD)
else ifeq ($(ARCH),arm64)
ARCH_BUILD := $(BUILD)/arm64
ARCH_GROUP := cross-arm64
ARCH_ROOT := $(ARM64_ROOT)
FOR_ARCH := $(FOR_ARM64)
else
$(error ARCH must be $(NATIVE_ARCH) or arm64)
endif

deb:
	@tools/install-deps build package $(ARCH_GROUP)
	@rm -rf $(ARCH_BUILD)/deb
	@$(SUBMAKE) $(FOR_ARCH) install DESTDIR=$(ARCH_BUILD)/deb/files PREFIX=/usr
	tools/build-deb $(VERSION) $(ARCH) $(ARCH_BUILD)/deb $(ARCH_ROOT)
	mv $(ARCH_BUILD)/deb/$(PACKAGE).deb $(BUILD)

# The C library stays shared, because name lookups load the system's own modules.
$(BUILD)/portable/adbproxy: $(OBJECTS) always
	@mkdir -p $(@D)
	$(CXX) $(CXXFLAGS) $(LDFLAGS) -s -o $@ $(filter %.o,$^) $(STATIC_RUNTIME) \
		-Wl,-Bstatic $(shell $(PKG_CONFIG) --libs libuv-static libssl libcrypto) -Wl,-Bdynamic

TAR_ROOT = $(ARCH_BUILD)/portable/$(PACKAGE)
NOTICES = $(TAR_ROOT)/share/doc/adbproxy
portable:
	@tools/install-deps build portable $(ARCH_GROUP)
	@rm -rf $(TAR_ROOT)
	@$(SUBMAKE) $(FOR_ARCH) install PROGRAM=$(ARCH_BUILD)/portable/adbproxy \
		DESTDIR=$(TAR_ROOT) PREFIX=
	@# The licences of the libraries inside ask for their notices.
	@install -D -m644 -t $(NOTICES) tools/debian/copyright /usr/share/common-licenses/Apache-2.0
	@for library in libfmt libssl libuv1; do \
		cp /usr/share/doc/$$library-dev/copyright $(NOTICES)/copyright.$$library || exit; \
	done
	tar -czf $(BUILD)/$(PACKAGE).tar.gz --owner=0 --group=0 --sort=name \
		-C $(dir $(TAR_ROOT)) $(PACKAGE)

QEMU := qemu-aarch64 -L $(ARM64_ROOT)
# The files in tests/install are not named test_*, so only these targets collect them.
APART := env PYTHONPATH=tools:tests/install PYTHONDONTWRITEBYTECODE=1 \
	/usr/bin/python3 -m pytest -c tests/pytest.ini

test-arm64:
	@tools/install-deps build lab test package cross-arm64 qemu
	@$(SUBMAKE) $(FOR_ARM64) all $(BUILD)/arm64/unit-tests
	$(QEMU) $(BUILD)/arm64/unit-tests
	@printf '#!/bin/sh\nexec $(QEMU) "$${0%%/*}/adbproxy" "$$@"\n' > $(BUILD)/arm64/emulated
	@chmod +x $(BUILD)/arm64/emulated
	tools/isolate $(APART) -p emulated --builds arm64 -k '[linked-arm64]' tests/everyday
	tools/isolate $(APART) tests/install/check_arm64.py

# The last release's package, as its own Makefile packs it.
RELEASED_DEB := build/release/O0/adbproxy.deb
$(RELEASED_DEB): build/release/O0/adbproxy
	@rm -rf $(@D)/package && mkdir -p $(@D)/package
	git -c 'safe.directory=*' archive $(RELEASE) | tar -x -C $(@D)/package
	$(MAKE) --no-print-directory -s -C $(@D)/package BUILD=build PROGRAM=$(abspath $<) deb
	mv $(@D)/package/build/adbproxy_*.deb $@

test-install:
	@tools/install-deps build lab test package systems
	@$(SUBMAKE) release
	@$(MAKE) --no-print-directory deb portable $(RELEASED_DEB)
	tools/isolate-root $(APART) tests/install/check_service.py tests/install/check_users.py
