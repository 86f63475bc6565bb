"""What a lab leaves behind when it is killed, and when a read fails."""
import os
import resource

import pytest

from jobs import Job
from links import LinkClient
from testlab import wait_for
from tls_lab import TlsClient, start_tls_lab
from wire import Refused, read_all


def test_a_reset_program_and_its_children_die_with_the_lab(lab, site):
    reset, pids = lab.folder / "reset", lab.folder / "pids"
    child = f"sh -c 'echo $$ >> {pids}; exec sleep 999'"
    reset.write_text(f"#!/bin/sh\ntrap '' TERM HUP\n{child} &\ntimeout 999 {child} &\n"
                     f"(setsid {child} &)\nexec {child}\n")
    reset.chmod(0o755)
    proxy = lab.start_proxy("--leases", lab.folder / "leases", "--reset", reset)
    Job(lab, site.alice, "--lab", lab.host.ip).says("got").finish()
    wait_for(lambda: pids.exists() and len(pids.read_text().split()) == 4)
    proxy.crash()
    wait_for(lambda: not any(os.path.exists(f"/proc/{pid}") for pid in pids.read_text().split()))


def test_drafts_are_removed_and_other_files_stay(lab, site):
    folder = lab.folder / "state"
    folder.mkdir()
    others = {"leases.backup", "leases.Backup", "leases.OLD001", "leases.damaged", "other.aB3xYz",
              "leases.aB3xYz"}
    for name in others | {"leases.draft-abcdef", "ports.draft-abcdef"}:
        (folder / name).touch()
    lab.start_proxy("--leases", folder / "leases", "--device-ports", "6100-6100", "--port-map",
                    folder / "ports").stop()
    assert set(os.listdir(folder)) - {"leases", ".leases.lock", "ports"} == others


def test_a_key_is_removed_although_the_first_read_failed(lab, site):
    far = start_tls_lab(lab, [site.alice])
    alice = TlsClient(site.alice, lab.host.ip, far.keys[site.alice])
    stream = LinkClient(alice).service("exec:cat")
    files = resource.prlimit(far.process.pid, resource.RLIMIT_NOFILE)
    resource.prlimit(far.process.pid, resource.RLIMIT_NOFILE, (3, files[1]))
    far.keys_file.write_text("# nobody\n")
    far.wait_for_log("keeping the old keys: .*Too many open files")
    resource.prlimit(far.process.pid, resource.RLIMIT_NOFILE, files)
    assert read_all(stream) == b""
    with pytest.raises(Refused, match="not listed"):
        LinkClient(alice)
