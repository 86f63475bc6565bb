"""The real `adb pull` of a folder at 40 ms, with which a job fetches its results."""
import os
import shutil
from functools import partial
from pathlib import Path

from testlab import Adb, Lab

from .far import NEARBY, SCREENSHOT, FarLab, round_trips
from .measure import OURS, ROUNDS, Goals, Values, column, in_turns, row_alone, timed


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
    flat = make_folder(lab.folder / "flat", 200, 2000, 0)
    with site.routes[OURS].job(lab.host) as beside_the_lab:
        nearby = [pull(lab, flat, beside_the_lab) for _ in range(4 * ROUNDS)]
    row_alone(f"200 small files, the fastest pull by a job {NEARBY}", "ms", [min(nearby)])

    def twice(folder: Path) -> Values:
        """A link's first transfer has to find the path's speed, and later ones start with it."""
        with site.routes[OURS].job(site.far) as adb:
            return pull(lab, folder, adb), pull(lab, folder, adb)

    def rows(figure: str, folder: Path, goals: Goals = ()) -> None:
        results = in_turns({OURS: partial(twice, folder)})
        for index, name in enumerate((f"{figure}, a job's first transfer", "Its second")):
            row_alone(name, "ms", values := column(results, index)[OURS])
            if goals:
                round_trips("The same", values, nearby, goals)
    rows("200 small files in one folder", flat, (8, 4))
    rows("The same in ten subfolders", make_folder(lab.folder / "deep", 200, 2000, 10), (20, 6))
    rows("20 screenshots", make_folder(lab.folder / "large", 20, SCREENSHOT, 0))
