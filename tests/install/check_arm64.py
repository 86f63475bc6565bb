"""The arm64 packages. See `make test-arm64`."""
from packages import VERSION, output, unpacked_deb, unpacked_tar
from testlab import TOOLS


def version_of(program):
    return output("qemu-aarch64", "-L", TOOLS / "arm64", program, "--version").split()[-1]


def test_the_deb(tmp_path):
    deb = unpacked_deb("arm64", tmp_path)
    assert output("dpkg-deb", "-f", deb, "Architecture") == "arm64\n"
    assert version_of(tmp_path / "usr/bin/adbproxy") == VERSION


def test_the_portable_program(tmp_path):
    assert version_of(unpacked_tar("arm64", tmp_path) / "bin/adbproxy") == VERSION
