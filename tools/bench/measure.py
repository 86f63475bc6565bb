"""Interleaved rounds, and the table that they make."""
import ctypes
import itertools
import os
import statistics
import time
from pathlib import Path
from typing import Callable, Mapping, Optional, Sequence, TypeVar

from testlab import ROOT
from testlab.hosts import libc

PROGRAMS = ROOT / "build/bench"
ROUNDS = max(int(os.environ.get("ROUNDS", 5)), 1)
HALF_ROUNDS = ROUNDS // 2 + 1
# For what takes long and hardly varies: memory, and transfers that a link limits.
FEW_ROUNDS = max(ROUNDS // 4, 1)
OURS, RELEASE = "adbproxy", "0.4.0"
RELEASED = ROOT / "build/release/optimised/adbproxy"

T = TypeVar("T")
Trial = Callable[[], float]
Values = Sequence[float]
Goals = Sequence[Optional[float]]  # what must be reached, and then the aim


def cpu_seconds(pid: int) -> float:
    """This clock also counts threads that have ended, as stunnel's do with each connection."""
    clock = ctypes.c_int()
    if error := libc.clock_getcpuclockid(pid, ctypes.byref(clock)):
        raise OSError(error, f"no CPU clock for process {pid}")
    return time.clock_gettime(clock.value)


def resident_kib(pid: int) -> float:
    return float(Path(f"/proc/{pid}/smaps_rollup").read_text().split("\nRss:")[1].split()[0])


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_turns(trials: Mapping[str, Callable[[], T]], rounds: int = ROUNDS) -> dict[str, list[T]]:
    """Each round starts with another contender."""
    names = list(trials)
    results: dict[str, list[T]] = {name: [] for name in names}
    for number in range(rounds):
        first = number % len(names)
        for name in names[first:] + names[:first]:
            results[name].append(trials[name]())
    return results


def column(results: Mapping[str, Sequence[Values]], index: int) -> dict[str, list[float]]:
    """One figure, from trials that each give several."""
    return {name: [figures[index] for figures in each] for name, each in results.items()}


def heading(group: str) -> None:
    print(f"\n## {group}\n\n| Figure | adbproxy | Peer | | Ratio | Must | Aim |\n"
          "|---|---|---|---|---|---|---|", flush=True)


def summary(values: Values, unit: str) -> str:
    middle = statistics.median(values)
    figure = f"{middle:,.0f} {unit}" if middle >= 100 else f"{middle:.3g} {unit}"
    if len(values) < 2 or not middle:
        return figure
    low, _, high = statistics.quantiles(values, method="inclusive")
    return f"{figure} ±{(high - low) / 2 / middle:.0%}"


def print_row(cells: list[str], goals: Goals, reached: Callable[[float], bool]) -> None:
    marks = [f"{goal} {'met' if reached(goal) else 'MISSED'}" if goal else "" for goal in goals]
    print(f"| {' | '.join(cells + marks + [''] * (2 - len(marks)))} |", flush=True)


def row(figure: str, unit: str, results: Mapping[str, Values], goals: Goals = ()) -> None:
    """Ours against the best of the others. Less is better.

    The ratio is taken within each round, because a machine's speed drifts between rounds. A slow
    peer may have had fewer of them.
    """
    medians = {name: statistics.median(values) for name, values in results.items()}
    best = min((name for name in medians if name != OURS), key=medians.__getitem__)
    ratio = statistics.median(a / b for a, b in zip(results[OURS], itertools.cycle(results[best])))
    print_row([figure, summary(results[OURS], unit), summary(results[best], unit), best,
               f"{ratio:.2f}"], goals, lambda goal: ratio <= goal)


def row_alone(figure: str, unit: str, values: Values, goals: Goals = (),
              more_is_better: bool = False) -> None:
    middle = statistics.median(values)
    print_row([figure, summary(values, unit), "", "", ""], goals,
              lambda goal: middle >= goal if more_is_better else middle <= goal)


def only(results: Mapping[str, T], *peers: str) -> dict[str, T]:
    return {name: results[name] for name in (OURS, *peers)}


def row_against_release(unit: str, results: Mapping[str, Values], goals: Goals = (1.05,)) -> None:
    row("The same", unit, only(results, RELEASE), goals)


def compare(figure: str, unit: str, ours: Trial, peers: Mapping[str, Trial], goals: Goals = (),
            rounds: int = ROUNDS) -> None:
    row(figure, unit, in_turns({OURS: ours, **peers}, rounds), goals)
