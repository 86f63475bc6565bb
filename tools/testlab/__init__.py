"""A device lab made of network namespaces, for the tests, the demo and the benchmarks.

It runs only under tools/isolate.
"""
from .adb import Adb, AdbServer
from .console import Console
from .device import Device
from .hosts import ROOT, TOOLS, Host, wait_for
from .lab import Lab, LabHost
from .proxy import Proxy
from .stand_in import StandIn

__all__ = ["Adb", "AdbServer", "Console", "Device", "Host", "Lab", "LabHost", "Proxy", "ROOT",
           "StandIn", "TOOLS", "wait_for"]
