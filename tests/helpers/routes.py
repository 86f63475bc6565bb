"""Every way from a client to a device. test_everyday.py runs its scenarios on each."""
import dataclasses
from functools import partial

import ssh
from jobs import Job
from packets import Key
from testlab import Adb, AdbServer
from tls_lab import join, start_hub, start_tls_lab


@dataclasses.dataclass
class Route:
    adb: Adb
    serial: str
    forward_ip: str = "127.0.0.1"  # where the client finds its forwards
    service_ip: str = "127.0.0.1"  # where its own services must listen
    finish: object = None


def local_route(lab, client, **more):
    return Route(Adb(client), lab.devices[0].serial, **more)


def only_port(lab, client, port):
    """The client can reach that one port, and the lab cannot dial the client."""
    lab.host.firewall(f"iifname eth0 tcp dport != {port} drop")
    client.firewall("iifname eth0 ct state new drop")


def direct(lab, version):
    return Route(lab.start_server(version=version).adb, lab.devices[0].serial)


def lab_only(lab, client_version, server_version):
    lab.start_server(version=server_version)
    lab.start_proxy()
    client = lab.add_host("client")
    return Route(lab.remote_adb(client, client_version), lab.devices[0].serial, lab.host.ip,
                 client.ip)


def lab_ipv6(lab):
    lab.start_server()
    lab.start_proxy("-l", "[::]:5038")
    client = lab.add_host("client")
    return Route(Adb(client, "-L", f"tcp:[{lab.host.ip6}]:5038"), lab.devices[0].serial,
                 lab.host.ip6, client.ip6)


def linked(lab):
    lab.start_server()
    lab.start_proxy()
    client = lab.add_host("client")
    only_port(lab, client, 5038)
    lab.start_client_proxy(client)
    return local_route(lab, client)


def cached(lab):
    lab.start_server()
    lab.start_proxy("--cache", "8M")
    client = lab.add_host("client")
    lab.start_client_proxy(client)
    return local_route(lab, client)


def linked_over_ssh(lab):
    lab.start_server()
    lab.start_proxy("-l", "127.0.0.1:5038")
    client = lab.add_host("client")
    only_port(lab, client, ssh.PORT)
    ssh.start_tunnel(lab, client, 15038, 5038)
    lab.start_client_proxy(client, to="127.0.0.1:15038")
    return local_route(lab, client)


def chain_of_three(lab):
    lab.start_server()
    lab.start_proxy()
    middle, client = lab.add_host("middle"), lab.add_host("client")
    lab.start_proxy("-u", f"{lab.host.ip}:5038", host=middle)
    only_port(lab, client, 5038)
    lab.start_client_proxy(client, to=f"{middle.ip}:5038")
    return local_route(lab, client)


def two_labs(lab):
    """The device's lab is the second, and the first is a stock server."""
    lab.start_server()
    lab.start_proxy()
    west, client = lab.add_lab_host("west", devices=0, public=True), lab.add_host("client")
    only_port(lab, client, 5038)
    lab.start_proxy("-l", 5037, "--lab", f"west={west.host.ip}:5037", "--lab",
                    f"east={lab.host.ip}", host=client).wait_for_log("east .* is up")
    return Route(Adb(client), f"east.{lab.devices[0].serial}")


def through_a_hub(lab):
    lab.start_server()
    lab.start_proxy()
    hub, client = lab.add_host("hub"), lab.add_host("client")
    lab.start_proxy("--lab", f"east={lab.host.ip}", "--lab", "down=127.0.0.1:1", host=hub)
    only_port(lab, client, 5038)
    lab.start_client_proxy(client, to=f"{hub.ip}:5038")
    return Route(Adb(client), f"east.{lab.devices[0].serial}")


def tls(lab):
    lab.start_server()
    client = lab.add_host("client")
    only_port(lab, client, 5039)
    lab.start_client_proxy(client, to=start_tls_lab(lab, [client]).pinned)
    return local_route(lab, client)


def tls_hub_and_lab_behind_nat(lab):
    """The lab can only dial out, and brings its TLS port to the hub with `ssh -R`."""
    lab.start_server()
    hub, client = lab.add_host("hub"), lab.add_host("client")
    lab.host.firewall("iifname eth0 ct state new drop")
    far = start_tls_lab(lab, [hub], "--cache", "64M", listen="127.0.0.1:5039")
    ssh.start_reverse_tunnel(lab, hub, 15039, 5039)
    middle = start_tls_lab(lab, [client], "--lab", f"east=127.0.0.1:15039#{far.fingerprint}",
                           "--identity", far.keys[hub].path, host=hub)
    lab.start_client_proxy(client, to=middle.pinned)
    return Route(Adb(client), f"east.{lab.devices[0].serial}")


def tls_to_a_port(lab):
    lab.start_server()
    client = lab.add_host("client")
    proxy = lab.start_proxy("-l", 5038, "-u", start_tls_lab(lab, [client]).pinned,
                            "--device-ports", "6100-6100", host=client)
    serial, server = f"127.0.0.1:{proxy.device_port(lab.devices[0].serial)}", AdbServer(client)
    server.attach(serial)
    return Route(server.adb, serial)


def under_run(lab, client, far, address, serial):
    """One lease at the lab `far` must last through all scenarios, and end with the job."""
    job = Job(lab, client, "-l", 5037, "--lab", address).says(f"got {serial}")
    assert job("echo $ANDROID_SERIAL") == serial

    def finish():
        job.finish()
        far.wait_for_log("lease .* ended: .*: released")
        assert far.log.count(" granted to ") == 1
    return Route(Adb(client), serial, finish=finish)


def run_over_tls(lab):
    lab.start_server()
    client = lab.add_host("client")
    only_port(lab, client, 5039)
    far = start_tls_lab(lab, [client], "--leases", lab.folder / "leases", "--cache", "64M")
    return under_run(lab, client, far, f"east={far.pinned}", f"east.{lab.devices[0].serial}")


def run_through_a_hub(lab):
    lab.start_server()
    far = lab.start_proxy("--leases", lab.folder / "leases")
    hub, client = lab.add_host("hub"), lab.add_host("client")
    lab.start_proxy("--lab", f"east={lab.host.ip}", "--leases", lab.folder / "hub-leases", host=hub)
    only_port(lab, client, 5038)
    return under_run(lab, client, far, f"hub={hub.ip}", f"hub.east.{lab.devices[0].serial}")


def run_through_a_joined_lab(lab):
    lab.start_server()
    middle, client = lab.add_host("hub"), lab.add_host("client")
    lab.host.firewall("iifname eth0 ct state new drop")
    hub = start_hub(lab, middle, [client], "--leases", lab.folder / "hub-leases")
    far = join(lab, hub, "--leases", lab.folder / "leases", "--cache", "64M", "--lock")
    hub.wait_for_log("upstream east is (up|back)")
    return under_run(lab, client, far, f"hub={hub.pinned}", f"hub.east.{lab.devices[0].serial}")


def stock_server(lab, version):
    lab.start_server(version=version, public=True)
    client = lab.add_host("client")
    lab.start_client_proxy(client, to=f"{lab.host.ip}:5037")
    return local_route(lab, client)


def adbproxy_ssh(lab):
    lab.start_server()
    client = lab.add_host("client")
    only_port(lab, client, ssh.PORT)
    process = ssh.start_adbproxy_ssh(lab, client, ssh.start_sshd(lab))

    def finish():
        process.terminate()
        assert process.wait(60) == 0, (client.home / "adbproxy-ssh.log").read_text()
    return local_route(lab, client, finish=finish)


def device_port(lab, version=34, delayed_ack=False, flags=()):
    lab.start_server()
    client = lab.add_host("client")
    if "--keys" in flags:
        (lab.folder / "keys").write_text(Key(client).line)
        flags = (*flags, lab.folder / "keys")
    proxy = lab.start_proxy("--device-ports", "6100-6199", *flags)
    serial = f"{lab.host.ip}:{proxy.device_port(lab.devices[0].serial)}"
    only_port(lab, client, 6100)
    server = AdbServer(client, version, env={"ADB_DELAYED_ACK": "1"} if delayed_ack else None)
    server.attach(serial)
    features = server.adb.host.connect("127.0.0.1", 5037)
    with features:
        features.sendall(b"000dhost:features")
        assert (b"delayed_ack" in features.makefile("rb").read()) == delayed_ack
    return Route(server.adb, serial)


ROUTES = {
    "direct": partial(direct, version=34),
    "direct29": partial(direct, version=29),
    "lab": partial(lab_only, client_version=34, server_version=34),
    "lab_client29": partial(lab_only, client_version=29, server_version=34),
    "lab_server29": partial(lab_only, client_version=34, server_version=29),
    "lab_ipv6": lab_ipv6,
    "linked": linked,
    "cached": cached,
    "linked_over_ssh": linked_over_ssh,
    "chain_of_three": chain_of_three,
    "two_labs": two_labs,
    "through_a_hub": through_a_hub,
    "tls": tls,
    "tls_hub_nat": tls_hub_and_lab_behind_nat,
    "tls_to_a_port": tls_to_a_port,
    "run_tls_cached": run_over_tls,
    "run_through_a_hub": run_through_a_hub,
    "run_joined": run_through_a_joined_lab,
    "stock_server": partial(stock_server, version=34),
    "stock_server29": partial(stock_server, version=29),
    "adbproxy_ssh": adbproxy_ssh,
    "port": device_port,
    "port_delayed_ack": partial(device_port, delayed_ack=True),
    "port_adb29_keys": partial(device_port, version=29, flags=["--keys"]),
    "port_tls": partial(device_port, delayed_ack=True, flags=["--tls", "--keys"]),
}
