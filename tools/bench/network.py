"""The benchmark's network: nobody paces, and one host can be far away."""
import fcntl
import os
import struct
from pathlib import Path

from testlab import Host, Lab

from .measure import PROGRAMS

FAR_LAB, FAR_CLIENT = "10.7.0.1", "10.7.0.2"
# Between these two, no socket may choose another congestion control.
RENO_LAB, RENO_CLIENT = "10.7.0.3", "10.7.0.4"
ROUND_TRIP_MS = 40
TUNSETIFF, TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


class UnpacedLab(Lab):
    """adbproxy turns pacing off on loopback, so a default of BBR would slow only its peers."""

    def add_bare_host(self, name: str, ip: str = "") -> Host:
        host = super().add_bare_host(name, ip)
        with host.entered():
            Path("/proc/sys/net/ipv4/tcp_congestion_control").write_text("reno")
        return host


def add_far_host(lab: Lab, round_trip_ms: int = ROUND_TRIP_MS, megabits: int = 0,
                 queue_ms: int = 100, percent_lost: int = 0) -> Host:
    """It reaches the lab host at FAR_LAB and at RENO_LAB. A rate of 0 is no limit."""
    far = lab.add_bare_host("far", FAR_CLIENT)
    ends = []
    for host, ip, reno_ip, reno_peer in ((lab.host, FAR_LAB, RENO_LAB, RENO_CLIENT),
                                         (far, FAR_CLIENT, RENO_CLIENT, RENO_LAB)):
        with host.entered():
            ends.append(os.open("/dev/net/tun", os.O_RDWR))
            fcntl.ioctl(ends[-1], TUNSETIFF, struct.pack("16sH22x", b"slow", TUN_WITHOUT_HEADER))
        host.ip_commands(f"addr add {ip}/24 dev slow", f"addr add {reno_ip}/32 dev slow",
                         "link set slow txqueuelen 30000 up",
                         f"route add {reno_peer} dev slow src {reno_ip} congctl lock reno")
    far.start(PROGRAMS / "slow_link", *ends, round_trip_ms // 2, megabits, queue_ms, percent_lost,
              pass_fds=ends)
    for end in ends:
        os.close(end)
    return far
