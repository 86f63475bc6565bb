"""Interleaved rounds, and the table that they make."""
import os
import statistics
import time
from pathlib import Path
from typing import Callable, Optional

from testlab import ROOT

LOAD = ROOT / "build/bench/load"
ROUNDS = int(os.environ.get("ROUNDS", 11))
Trial = Callable[[], float]


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(task.read_text().split()[0]) for task in tasks) / 1e9


def resident_kib(pid: int) -> float:
    return float(Path(f"/proc/{pid}/smaps_rollup").read_text().split("\nRss:")[1].split()[0])


def timed(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def heading() -> None:
    print("Medians, with half the interquartile range. Of several peers, the best is shown.\n")
    print("| Figure | adbproxy | Peer | | Ratio | Must | Aim |\n|---|---|---|---|---|---|---|")


def summary(values: list[float], unit: str) -> str:
    low, middle, high = statistics.quantiles(values, method="inclusive")
    return f"{middle:.3g} {unit} ±{(high - low) / 2 / middle:.0%}"


def compare(figure: str, unit: str, ours: Trial, peers: dict[str, Trial],
            goals: Optional[tuple[float, float]] = None, rounds: int = ROUNDS) -> None:
    """Prints one row. Less is better. Each round starts with another contender."""
    trials = [("", ours), *peers.items()]
    values: dict[str, list[float]] = {name: [] for name, _ in trials}
    for number in range(rounds):
        first = number % len(trials)
        for name, trial in trials[first:] + trials[:first]:
            values[name].append(trial())
    best = min(peers, key=lambda name: statistics.median(values[name]))
    ratio = statistics.median(values[""]) / statistics.median(values[best])
    marks = [f"{goal} {'met' if ratio <= goal else 'MISSED'}" for goal in goals or ()] or ["", ""]
    print(f"| {figure} | {summary(values[''], unit)} | {summary(values[best], unit)} | {best} "
          f"| {ratio:.2f} | {marks[0]} | {marks[1]} |", flush=True)
