"""Runs a program under a seccomp filter that refuses some system calls: NAME PROGRAM [ARG]..."""
import ctypes
import errno
import os
import struct
import sys

from testlab.no_vsock import (ALLOW, FAIL, JUMP_IF_EQUAL, LOAD, PR_SET_SECCOMP, RETURN,
                              SECCOMP_MODE_FILTER)

REFUSED = {  # by their numbers on amd64
    # Those of Docker's profile that reach another process or namespace: ptrace, unshare, setns,
    # process_vm_readv, process_vm_writev, kcmp, bpf, clone3 and pidfd_getfd.
    "docker": (101, 272, 308, 310, 311, 312, 321, 435, 438),
    "no-seccomp": (317,),
}

program = [(LOAD, 0, 0, 0)]
for number in REFUSED[sys.argv[1]]:
    program += [(JUMP_IF_EQUAL, 0, 1, number), (RETURN, 0, 0, FAIL | errno.ENOSYS)]
program.append((RETURN, 0, 0, ALLOW))
code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
header = struct.pack("HP", len(program), ctypes.addressof(code))
assert ctypes.CDLL(None).prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, header, 0, 0) == 0
os.execvp(sys.argv[2], sys.argv[2:])
