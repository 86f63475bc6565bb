"""A stand-in for the emulator's console, which reads and answers as the emulator's source says.

It simulates no device. Its help texts are shorter, and it checks only the commonest arguments.
"""
import re
import socket
import threading
from typing import Any, Optional

from .hosts import Host
from .stand_in import in_thread, shut

LONGEST_LINE = 4095
LONGEST_WRITE = 1023  # of one piece of an answer
WELCOME = "Android Console: type 'help' for a list of commands\n"
HTTP_REQUEST = re.compile(rb"(OPTIONS|GET|HEAD|POST|PUT|DELETE|TRACE|CONNECT) +\S+ +HTTP/")
Commands = dict[str, Any]  # from names, as `quit|exit`, to sub-commands or to None


def commands(leaves: str, **groups: Commands) -> Commands:
    return dict.fromkeys(leaves.split()) | groups


ALWAYS = "help|h|? help-verbose ping quit|exit "
BEFORE_LOGIN = commands(ALWAYS + "auth", avd=commands("name"))
AFTER_LOGIN = commands(
    ALWAYS + "crash crash-on-exit kill restart grpc debug rotate fold unfold posture nodraw",
    automation=commands("record stop-record play stop-play"),
    event=commands("send types codes text mouse"),
    geo=commands("nmea fix gnss"),
    gsm=commands("list call busy hold accept cancel data meter voice status signal signal-profile"),
    cdma=commands("ssource prl_version"),
    network=commands("status speed delay", capture=commands("start stop")),
    wifi=commands("add block unblock"),
    power=commands("display ac status present health capacity"),
    redir=commands("list add del"),
    sms=commands("send pdu"),
    avd=commands("stop start status heartbeat rewindaudio name pause hostmicon hostmicoff resume "
                 "bugreport id windowtype path discoverypath snapshotspath snapshotpath",
                 snapshot=commands("list save load del|delete")),
    qemu=commands("monitor"),
    sensor=commands("status get set"),
    physics=commands("record-gt stop"),
    finger=commands("touch remove"),
    screenrecord=commands("start stop screenshot"),
    multidisplay=commands("add del"),
    icebox=commands("track"),
    proxy=commands("set clear"))

NUMBER = r"[-+]?[\d.]+(e[-+]?\d+)?"
# What a command's arguments must start with, and its complaint.
ARGUMENTS = {
    "geo fix": (rf"{NUMBER}[ \t]+{NUMBER}", "not enough arguments: see 'help geo fix' for details"),
    "sms send": (r"\S+ ", "missing argument, try 'sms send <phonenumber> <text message>'"),
    "gsm call": (r"[\d+#]+$", "bad phone number format, use digits, # and + only"),
    "power ac": (r"(?i)(on|off)$", 'Usage: "ac on" or "ac off"'),
    "power capacity": (r"(100|\d\d?)(?!\d)", 'Usage: "capacity <percentage>"'),
    "finger touch": (r"[-+]?\d", "invalid fingerid"),
    "sensor get": (r".", 'Usage: "get <sensorname>"'),
    "sensor set": (r"\S+\s.", 'Usage: "set <sensorname> <value-a>[:<value-b>[:<value-c>]]"'),
}


def find(line: str, table: Commands) -> tuple[Optional[str], str]:
    """Gives the table's key for the line's first word, and the rest. Only a space ends a word."""
    word, _, rest = line.partition(" ")
    return next((names for names in table if word in names.split("|")), None), rest.lstrip(" ")


def listing(title: str, table: Commands) -> str:
    return title + "\n" + "".join(f"    {names}\n" for names in table) + "\n"


class Console:
    """Listens on the host's loopback. With an empty token it asks for no login.

    `executed` has each line that named a command, before its answer is sent, except for `auth`
    and `quit`. A decoy shows by `connections` and `heard` that nobody came. `kill` ends nothing.
    """

    def __init__(self, host: Host, port: int, token: str = "") -> None:
        self.port = port
        self.token = token
        self.name = f"{host.name}_{port}"
        self.token_file = host.home / ".emulator_console_auth_token"
        self.path = host.home / f".android/avd/{self.name}.avd"
        self.connections = 0
        self.heard = b""
        self.executed: list[str] = []
        self.sensors = {"acceleration": "0:9.77631:0.812349", "light": "0", "proximity": "1"}
        self.clients: set[socket.socket] = set()
        self._lock = threading.Lock()
        self._listeners = [host.listen(ip, port) for ip in ("127.0.0.1", "::1")]
        self._acceptors = [self._accept_in_thread(listener) for listener in self._listeners]

    def close(self) -> None:
        for listener, acceptor in zip(self._listeners, self._acceptors):
            shut(listener)
            acceptor.join()
            listener.close()
        for client in list(self.clients):
            shut(client)

    def _accept_in_thread(self, listener: socket.socket) -> threading.Thread:
        def accept() -> None:
            while True:
                self._serve_in_thread(listener.accept()[0])
        listener.settimeout(None)
        return in_thread(accept)

    def _serve_in_thread(self, client: socket.socket) -> None:
        def serve() -> None:
            session = Session(self, client)
            try:
                session.greet()
                while not session.finished and (data := client.recv(4096)):
                    with self._lock:
                        self.heard += data
                    session.read(data)
            finally:
                self.clients.discard(client)
                client.close()
        with self._lock:
            self.connections += 1
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.clients.add(client)
        in_thread(serve)


class Session:
    def __init__(self, console: Console, client: socket.socket) -> None:
        self.console = console
        self.client = client
        self.commands = BEFORE_LOGIN if console.token else AFTER_LOGIN
        self.line = bytearray()
        self.finished = False

    def say(self, text: str) -> None:
        self.client.sendall(text.replace("\n", "\r\n").encode())

    def greet(self) -> None:
        self.say(WELCOME + "OK\n" if not self.console.token else
                 "Android Console: Authentication required\n"
                 "Android Console: type 'auth <auth_token>' to authenticate\n"
                 "Android Console: you can find your <auth_token> in \n"
                 f"'{self.console.token_file}'\nOK\n")

    def read(self, data: bytes) -> None:
        for byte in data.replace(b"\r", b""):
            if self.finished:
                return
            if byte == ord("\n"):
                self.say(self.answer(bytes(self.line).partition(b"\0")[0]))
                self.line.clear()
                continue
            if len(self.line) >= LONGEST_LINE:
                self.line.clear()  # so an overlong line's tail is a command
            self.line.append(byte)

    def answer(self, raw: bytes) -> str:
        line = raw.decode(errors="ignore")
        if HTTP_REQUEST.match(raw) or line.encode() != raw:
            self.finished = True
            kind = "HTTP" if HTTP_REQUEST.match(raw) else "binary"
            return f"KO: Forbidden {kind} request. Aborting\n"
        names, rest = find(line, self.commands)
        if not names:
            return "KO: unknown command, try 'help'\n"
        words, table = [names], self.commands[names]
        while table:
            fault = " bad" if rest else "missing"
            names, rest = find(rest, table)
            if not names:
                return listing("available sub-commands:", table) + f"KO: {fault} sub-command\n"
            words.append(names)
            table = table[names]
        if words == ["quit|exit"]:
            self.finished = True
            return ""
        if words == ["auth"]:
            return self.log_in(rest)
        self.console.executed.append(line)
        return self.execute(" ".join(words), rest)

    def log_in(self, token: str) -> str:
        if not token:
            return "KO: missing authentication token\n"
        if token != self.console.token:
            return "KO: authentication token does not match ~/.emulator_console_auth_token\n"
        self.commands = AFTER_LOGIN
        return WELCOME + "OK\n"

    def execute(self, command: str, arguments: str) -> str:
        if command in ARGUMENTS and not re.match(ARGUMENTS[command][0], arguments):
            return f"KO: {ARGUMENTS[command][1]}\n"
        if command.startswith("help"):
            return listing("Android console commands:", self.commands) + "OK\n"
        if command.startswith("sensor "):
            return self.sensor(command, *arguments.split())
        if command == "geo gnss":
            return f"OK: sending {arguments}\n"[:LONGEST_WRITE] + "OK\n"
        return {
            "ping": "I am alive!\n",
            "kill": "OK: killing emulator, bye bye\n",
            "restart": "OK: restarting emulator, bye bye\n",
            "avd name": f"{self.console.name}\n",
            "avd id": f"{self.console.name}\n",
            "avd path": f"{self.console.path}\n",
            "avd status": "virtual device is running\n",
            "gsm status": "gsm voice state: home\ngsm data state:  home\n",
        }.get(command, "") + "OK\n"

    def sensor(self, command: str, name: str = "", values: str = "", *_: str) -> str:
        sensors = self.console.sensors
        if command == "sensor status":
            return "".join(f"{each}: enabled.\n" for each in sensors) + "OK\n"
        if name not in sensors:
            return (f"KO: unknown sensor name: {name}, "
                    "run 'sensor status' to get available sensors.\n")
        if command == "sensor get":
            return f"{name} = {sensors[name]}\nOK\n"
        sensors[name] = values
        return "OK\n"
