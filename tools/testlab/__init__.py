"""A device lab made of network namespaces, for the tests, the demo and the benchmarks.

It runs only under tools/isolate.
"""
from .adb import Adb, AdbServer, Device
from .hosts import ROOT, TOOLS, Host, wait_for
from .lab import Lab
from .proxy import Proxy

__all__ = ["Adb", "AdbServer", "Device", "Host", "Lab", "Proxy", "ROOT", "TOOLS", "wait_for"]
