"""The real `adb pull` of a folder at 40 ms, with which a job fetches its results."""
import os
import shutil
from functools import partial
from pathlib import Path

from testlab import Adb, Lab

from .far import NEARBY, SCREENSHOT, FarLab, round_trips
from .measure import OURS, Goals, in_turns, row_alone, timed


def make_folder(folder: Path, count: int, size: int, subfolders: int) -> Path:
    for number in range(count):
        parent = folder / f"sub{number % subfolders}" if subfolders else folder
        parent.mkdir(parents=True, exist_ok=True)
        (parent / str(number)).write_bytes(os.urandom(size))
    return folder


def pull(lab: Lab, folder: Path, adb: Adb) -> float:
    copy = lab.folder / "copy"
    seconds = timed(partial(adb, "pull", folder, copy))
    lab.host.run("diff", "-r", folder, copy)
    shutil.rmtree(copy)
    return seconds * 1e3


def folders(lab: Lab) -> None:
    site = FarLab(lab)

    def in_new_job(folder: Path) -> float:
        with site.routes[OURS].job(site.far) as adb:
            return pull(lab, folder, adb)

    def rows(figure: str, folder: Path, goals: Goals = ()) -> None:
        """A link's first transfer has to find the path's speed, and later ones start with it."""
        with site.routes[OURS].job(site.far) as adb:
            pull(lab, folder, adb)
            later = in_turns({OURS: partial(pull, lab, folder, adb),
                              NEARBY: partial(pull, lab, folder, lab.server.adb)})
        first = in_turns({OURS: partial(in_new_job, folder)})
        for name, values in ((figure, later[OURS]), ("The same as a job's first", first[OURS])):
            round_trips(name, values, later[NEARBY], goals)
            row_alone("The same", "ms", values)
    rows("200 small files in one folder", make_folder(lab.folder / "flat", 200, 2000, 0), (8, 4))
    rows("200 small files in ten subfolders", make_folder(lab.folder / "deep", 200, 2000, 10),
         (20, 6))
    rows("20 screenshots", make_folder(lab.folder / "large", 20, SCREENSHOT, 0))
