"""One proxy in front of ten stand-in labs, against the same in front of one."""
from functools import partial

from testlab import Lab

from .measure import HALF_ROUNDS, OURS, column, row
from .relay import per_connection
from .rig import PORT, Contender, Rig, contest

DEVICES, TRACKERS, FIRST_SERVER = 50, 200, 6000


def hub(count: int, rig: Rig) -> None:
    """The lab that has d1, which the load uses, comes last."""
    flags: list[str] = []
    for number in reversed(range(count)):
        rig.start_server(DEVICES, first=number * DEVICES + 1, port=FIRST_SERVER + number)
        flags += "--lab", f"lab{number}=127.0.0.1:{FIRST_SERVER + number}"
    rig.start_proxy(rig.lab.binary, "-l", PORT, *flags)
    rig.wait_for_devices(count * DEVICES)


def beside_trackers(rig: Rig) -> float:
    with rig.holding(TRACKERS, "host:track-devices-l"):
        return per_connection(rig)


def one_change(rig: Rig) -> tuple[float, float]:
    """Milliseconds until the last tracker has it, and those for each megabyte that was sent."""
    microseconds, size = map(float, rig.load("track", TRACKERS, FIRST_SERVER).split())
    return microseconds / 1e3, microseconds * 1e3 / size


def labs(lab: Lab) -> None:
    both: dict[str, Contender] = {OURS: partial(hub, 10), "one lab": partial(hub, 1)}
    row("CPU per connection, 10 labs of 50 devices, 200 trackers", "µs",
        contest(lab, both, beside_trackers), [1.1])
    changes = contest(lab, both, one_change, HALF_ROUNDS)
    row("Until a change has reached all trackers", "ms", column(changes, 0))
    row("The same, for each MB sent", "ms", column(changes, 1), [1.0])
