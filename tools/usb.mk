# The tests with phones on USB, in a virtual machine. Their files are not named test_*, so only
# this target collects them. USB_TESTS can name one file, and add pytest's options.

.PHONY: test-usb

USB_TESTS ?= $(wildcard tests/usb/check_*.py)

test-usb:
	@tools/install-deps build lab test usb
	@$(MAKE) --no-print-directory deb
	PYTHONPATH=tools:tests/usb PYTHONDONTWRITEBYTECODE=1 tools/isolate /usr/bin/python3 -m pytest \
		-c tests/pytest.ini --noconftest -p usb_fixtures --program=$(PROGRAM) \
		--deb=$(BUILD)/$(PACKAGE).deb $(USB_TESTS)
