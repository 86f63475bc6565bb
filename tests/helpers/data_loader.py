"""Stands in for Android's end of an incremental install, on its standard input and output.

It says Success at once, and takes the blocks only when the file GATE exists. With all of them it
writes the file APK. Usage: data_loader.py GATE APK
"""
import os
import struct
import sys
import time

EXIT, PREFETCH = 0, 2
BLOCK = struct.Struct(">hbbih")  # file, type, compression, index, size


def request(kind, file):
    os.write(1, b"INCR" + struct.pack(">hhi", kind, file, -1))


def blocks(stream):
    while True:
        chunk = stream.read(struct.unpack(">i", stream.read(4))[0])
        while chunk:
            file, kind, compression, index, size = BLOCK.unpack_from(chunk)
            if file == -1:
                return
            assert compression == 0  # the test's bytes are random
            if kind == 0:
                yield index, chunk[BLOCK.size:BLOCK.size + size]
            chunk = chunk[BLOCK.size + size:]


def main(gate, apk):
    assert sys.stdin.buffer.read(4) == b"OKAY"
    os.write(1, b"Success\n")
    request(PREFETCH, 0)
    while not os.path.exists(gate):
        time.sleep(0.02)
    whole = b"".join(data for _, data in sorted(blocks(sys.stdin.buffer)))
    with open(apk, "wb") as file:
        file.write(whole)
    request(EXIT, -1)


if __name__ == "__main__":
    main(*sys.argv[1:])
