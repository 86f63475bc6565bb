"""The built packages, unpacked."""
import re
import subprocess

from testlab import ROOT

UNIT = ROOT / "tools/debian/adbproxy.service"
VERSION = re.search('kProgramVersion = "(.*)"', (ROOT / "protocol/version.h").read_text())[1]
ARCH = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
# The oldest system to serve is Ubuntu 22.04. Debian 13's t64 packages provide these names too.
UBUNTU = {"libc6": "2.35", "libssl3": "3.0.2", "libuv1": "1.43.0"}


def output(*command, **options):
    done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                          **options)
    assert done.returncode == 0, done.stdout
    return done.stdout


def offered_options(defaults):
    return re.findall(r'^#?ADBPROXY_OPTIONS="(.*)"', defaults.read_text(), re.M)


def at_most(version, limit):
    return subprocess.run(["dpkg", "--compare-versions", version, "le", limit]).returncode == 0


def libraries_of(binary):
    """Those beside the C library, of which it may ask no more than Ubuntu 22.04 has."""
    text = output("readelf", "--dynamic", "--version-info", "--wide", binary)
    versions = set(re.findall(r"Name: GLIBC_(\S+)", text))
    assert versions and all(at_most(version, UBUNTU["libc6"]) for version in versions), versions
    return {name for name in re.findall(r"\(NEEDED\).*\[(.*)\]", text)
            if not re.match(r"lib[cm]\.so|ld-linux", name)}


def unpacked_deb(arch, folder):
    """Makes the .deb, checks what it asks for, unpacks it into `folder` and gives its path."""
    output("make", "-C", ROOT, "deb", f"ARCH={arch}")
    deb = ROOT / f"build/adbproxy_{VERSION}_{arch}.deb"
    entries = output("dpkg-deb", "-f", deb, "Depends").strip().split(", ")
    entries.remove("adduser")
    depends = dict(re.fullmatch(r"(\S+) \(>= (\S+)\)", entry).groups() for entry in entries)
    assert depends.keys() == UBUNTU.keys()
    assert all(at_most(version, UBUNTU[name]) for name, version in depends.items()), depends
    output("dpkg-deb", "-x", deb, folder)
    assert libraries_of(folder / "usr/bin/adbproxy") == {"libuv.so.1", "libssl.so.3",
                                                         "libcrypto.so.3"}
    return deb


def unpacked_tar(arch, folder):
    """The same for the portable archive. Gives the folder that it holds."""
    output("make", "-C", ROOT, "portable", f"ARCH={arch}")
    name = f"adbproxy_{VERSION}_{arch}"
    output("tar", "-xf", ROOT / f"build/{name}.tar.gz", "-C", folder)
    assert libraries_of(folder / name / "bin/adbproxy") == set()
    return folder / name
