"""Usage: python3 -m bench [GROUP]..."""
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from testlab import Lab

from . import measure, real, relay

GROUPS = [relay.against_haproxy, real.slow_link, real.device_port, real.tunnels, relay.scaling]


def main() -> None:
    names = [group.__name__ for group in GROUPS]
    if not set(sys.argv[1:]) <= set(names):
        sys.exit(f"the groups are {', '.join(names)}")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    measure.heading()
    with tempfile.TemporaryDirectory() as memory:
        # Files stay in memory, so that no figure is the disk's.
        subprocess.run(["mount", "-t", "tmpfs", "none", memory], check=True)
        try:
            for group in [each for each in GROUPS if each.__name__ in (sys.argv[1:] or names)]:
                with tempfile.TemporaryDirectory(dir=memory) as folder, Lab(Path(folder)) as lab:
                    group(lab)
        finally:
            subprocess.run(["umount", "--lazy", memory], check=True)


if __name__ == "__main__":
    main()
