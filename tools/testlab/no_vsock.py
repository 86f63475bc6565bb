"""Runs a program that cannot make vsock sockets, which no network namespace contains."""
import ctypes
import errno
import os
import platform
import socket
import struct
import sys

# The audit architecture and the number of socket(2).
MACHINES = {"x86_64": (0xC000003E, 41), "aarch64": (0xC00000B7, 198)}
LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
KILL, FAIL, ALLOW = 0x80000000, 0x00050000, 0x7FFF0000
PR_SET_SECCOMP, PR_SET_NO_NEW_PRIVS, SECCOMP_MODE_FILTER = 22, 38, 2


def deny_vsock() -> None:
    architecture, socket_call = MACHINES[platform.machine()]
    program = [
        (LOAD, 0, 0, 4), (JUMP_IF_EQUAL, 1, 0, architecture), (RETURN, 0, 0, KILL),
        (LOAD, 0, 0, 0), (JUMP_IF_EQUAL, 0, 3, socket_call),
        (LOAD, 0, 0, 16), (JUMP_IF_EQUAL, 0, 1, socket.AF_VSOCK),
        (RETURN, 0, 0, FAIL | errno.EAFNOSUPPORT), (RETURN, 0, 0, ALLOW),
    ]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    header = struct.pack("HP", len(program), ctypes.addressof(code))
    libc = ctypes.CDLL(None, use_errno=True)
    if (libc.prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0
            or libc.prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, header, 0, 0) != 0):
        sys.exit(f"cannot install the filter: {os.strerror(ctypes.get_errno())}")


if __name__ == "__main__":
    deny_vsock()
    os.execv(sys.argv[1], sys.argv[1:])
