"""What a lab says of its devices, and a job that asks for one."""
from urllib.parse import parse_qsl

from jobs import Job
from links import LinkClient
from wire import Client, read_all, read_text


def survey(host, ip):
    """Gives the rows of the devices and waiters, of the missing devices, and of the labs."""
    sock = LinkClient(Client(host, ip)).open("host:adbproxy:1:survey:" + "0" * 32)
    sections = [], [], []
    for rows in sections:
        while text := read_text(sock).decode():
            rows.append(dict(parse_qsl(text)))
    assert read_all(sock) == b""
    return sections


def statuses(lab):
    return [row.get("status") for row in survey(lab.host, lab.host.ip)[0] if "serial" in row]


def job_at(lab, host, *flags):
    return Job(lab, host, f"--lab={lab.host.ip}", *flags)
