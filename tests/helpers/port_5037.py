"""Ways to dial port 5037 in a job, and the places where `run` must work."""
import sys

from testlab import ROOT

HELPERS = ROOT / "tests/helpers"
# As Gradle's worker runs it.
BARE_ADB = "env -i LD_LIBRARY_PATH=$LD_LIBRARY_PATH HOME=$HOME $ADB"
MODEL = f"{BARE_ADB} shell getprop ro.product.model"


def python(code):
    return f'{sys.executable} -IS -c "from socket import *; {code}"'


def devices_at(ip="127.0.0.1"):
    """A command that prints the device list."""
    return python(f"s = create_connection(('{ip}', 5037)); s.send(b'000chost:devices'); "
                  "print(s.makefile().read()[8:])")


def filtered(name):
    return ("env", f"PYTHONPATH={ROOT / 'tools'}", sys.executable, "-B", HELPERS / "filtered.py",
            name)


NO_PRIVILEGE = ("setpriv", "--bounding-set=-all", "--inh-caps=-all")
# The leak check needs ptrace.
DOCKER = (*filtered("docker"), "env", "ASAN_OPTIONS=detect_leaks=0", "setpriv", "--inh-caps=-all",
          "--bounding-set=-all,+chown,+dac_override,+fowner,+fsetid,+kill,+setgid,+setuid,+setpcap,"
          "+net_bind_service,+net_raw,+sys_chroot,+mknod,+audit_write,+setfcap")
