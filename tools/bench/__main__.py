"""Usage: python3 -m bench [GROUP]..."""
import resource
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Callable

from testlab import Lab

from . import cache, far, folders, hub, labs, leases, link, measure, real, relay
from .network import UnpacedLab

Group = Callable[[Lab], None]
GROUPS: list[Group] = [relay.relay, relay.scaling, link.link, far.job, folders.folders,
                       far.transfers, far.distant, far.narrow, far.bloated, far.lossy,
                       far.other_ways, cache.cache, real.device_port, labs.labs, leases.leases,
                       hub.hub]


def run(group: Group, folder: Path) -> bool:
    """A group that fails says why, and leaves the others their turn."""
    measure.heading(group.__name__)
    start = time.monotonic()
    try:
        with UnpacedLab(folder) as lab:
            group(lab)
    except Exception:
        traceback.print_exc()
        logs = sorted(folder.glob("*/*.log"), key=lambda log: log.stat().st_mtime)
        for log in logs[-3:]:
            print(f"--- {log}\n{log.read_text(errors='replace')[-1500:]}", file=sys.stderr)
        return False
    print(f"\nThat took {time.monotonic() - start:.0f} s.", flush=True)
    return True


def main() -> None:
    groups = {group.__name__: group for group in GROUPS}
    if not set(sys.argv[1:]) <= set(groups):
        sys.exit(f"the groups are {', '.join(groups)}")
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))
    print("Medians, with half the interquartile range. Of several peers, the best is shown.\n"
          "A goal is for the ratio or, where there is no peer, for the figure itself.")
    failed = []
    with tempfile.TemporaryDirectory() as memory:
        # Files stay in memory, so that no figure is the disk's.
        subprocess.run(["mount", "-t", "tmpfs", "none", memory], check=True)
        try:
            for name in sys.argv[1:] or groups:
                with tempfile.TemporaryDirectory(dir=memory) as folder:
                    if not run(groups[name], Path(folder)):
                        failed.append(name)
        finally:
            subprocess.run(["umount", "--lazy", memory], check=True)
    if failed:
        sys.exit(f"these groups FAILED: {', '.join(failed)}")


if __name__ == "__main__":
    main()
