"""An incremental `adb install` returns at Success, and leaves a child that sends the rest."""
import io
import random
import struct
import sys
import zipfile

import pytest

from jobs import Job
from testlab import ROOT, stand_in


def archive_of(size):
    def archive(content):
        made = io.BytesIO()
        with zipfile.ZipFile(made, "w") as file:
            file.writestr("AndroidManifest.xml", content)
        return made.getvalue()
    return archive(random.Random(1).randbytes(size - len(archive(b""))))


APK = archive_of(4096 * 128 * 40)
TREE = bytes(4096 * 41)  # a hash of 32 bytes for each block, and a block of those blocks' hashes


@pytest.fixture
def install(lab, east, monkeypatch):
    """Starts a job that installs on a device that has abb_exec, which Debian's adbd lacks."""
    east.gate, east.arrived = lab.folder / "gate", lab.folder / "arrived.apk"
    loader = ROOT / "tests/helpers/data_loader.py"
    packets_from = stand_in.packets_from

    def with_abb(sock):
        for each in packets_from(sock):
            command, first, second = stand_in.HEADER.unpack_from(each)[:3]
            text = each[stand_in.HEADER.size:]
            if command == b"CNXN":
                text = text.replace(b"abb_none", b"abb_exec")
            elif command == b"OPEN" and text.startswith(b"abb_exec:package\0install-incremental"):
                text = f"exec:{sys.executable} -IS {loader} {east.gate} {east.arrived}\0".encode()
            elif command == b"OPEN" and text.startswith(b"abb_exec:"):
                text = text[:-1].replace(b"abb_exec:", b"exec:cmd ").replace(b"\0", b" ") + b"\0"
            yield stand_in.packet(command, first, second, text)
    monkeypatch.setattr(stand_in, "packets_from", with_abb)
    lab.stand_in(east.device)
    east.start()
    apk = lab.folder / "app.apk"
    apk.write_bytes(APK)
    (lab.folder / "app.apk.idsig").write_bytes(
        struct.pack("<ii4si4si", 2, 4, b"hash", 4, b"sign", len(TREE)) + TREE)
    return lambda flags="": Job(lab, east.alice, east.flag,
                                command=("sh", "-c", f"$ADB install {flags} {apk} >&2"))


def test_an_install_is_streamed_although_it_could_be_incremental(east, install):
    assert install().says("Streamed").status() == 0
    assert east.device.installed() == [APK]


def test_an_incremental_install_arrives_whole(east, install):
    job = install("--incremental").says("Success").says("waiting for the device")
    east.gate.touch()
    assert job.status() == 0 and east.arrived.read_bytes() == APK


def test_an_incremental_install_that_is_cut_gives_75(lab, east, install):
    job = install("--incremental").says("Success").says("waiting for the device")
    lab.unplug(east.device)
    assert job.status() == 75
