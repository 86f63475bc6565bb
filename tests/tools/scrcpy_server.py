"""Stands in for scrcpy 1.17's server. It sends the file /data/screen as video, and ends."""
import fcntl
import socket
import struct
import subprocess
import termios
import time
from pathlib import Path

NO_TIME = 2**64 - 1  # marks the codec's configuration
# The parameter sets of a 16x16 H.264 baseline stream, and the start of a frame of raw samples.
CONFIGURATION = bytes.fromhex("00000001 6742000af841a2 00000001 68ce3880")
FRAME = bytes.fromhex("00000001 65888421a0")


def connect():
    made = socket.socket(socket.AF_UNIX)
    made.connect("\0scrcpy")
    return made


def packet(microseconds, data):
    return struct.pack(">QI", microseconds, len(data)) + data


video, control = connect(), connect()
model = subprocess.check_output(["getprop", "ro.product.model"]).strip()
video.sendall(struct.pack(">64sHH", model, 16, 16) + packet(NO_TIME, CONFIGURATION))
samples = Path("/data/screen").read_bytes()
for number in range(30):
    video.sendall(packet(number * 33_000, FRAME + samples + b"\x80"))
# adbd drops what a socket has sent if it closes before its stream is open, also with no proxy.
while any(fcntl.ioctl(video, termios.TIOCOUTQ, bytes(4))):
    time.sleep(0.01)
video.close()
control.recv(1)
