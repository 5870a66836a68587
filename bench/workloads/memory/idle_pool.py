"""Starts a server that forks a pool of processes, gives each some work, and measures the pool once it is idle.

    idle_pool.py postgres DIRECTORY PROCESSES REST_MILLISECONDS FOLDER_OF_PROGRAMS
    idle_pool.py prefork DIRECTORY PROCESSES REST_MILLISECONDS

POOL_REQUESTS in the environment replaces the 20 requests that each process gets.
The servers listen only on a socket in DIRECTORY. It prints its marks and figures as harness.h does.
"""

import os
import signal
import socket
import struct
import subprocess
import sys
import tempfile
import time
import zlib
from pathlib import Path

START_SECONDS = 60
REQUESTS_FOR_EACH = int(os.environ.get("POOL_REQUESTS", 20))
# PostgreSQL refuses to run as root. With this capability it can still read the library and the directory.
UNPRIVILEGED = "setpriv --reuid=65534 --regid=65534 --clear-groups --inh-caps=+dac_override --ambient-caps=+dac_override".split()


def pss_of_tree(pid: int) -> int:
    own = next(line for line in Path(f"/proc/{pid}/smaps_rollup").read_text().splitlines() if line.startswith("Pss:"))
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return 1024 * int(own.split()[1]) + sum(pss_of_tree(int(child)) for child in children)


def connect(path: str) -> socket.socket:
    client = socket.socket(socket.AF_UNIX)
    try:
        client.connect(path)
    except OSError:
        client.close()
        raise
    return client


class Session:
    """As much of PostgreSQL's protocol as simple queries need."""

    def __init__(self) -> None:
        self.stream = connect(".s.PGSQL.5432").makefile("rwb")
        self.send(b"", struct.pack("!I", 3 << 16) + b"user\0bench\0database\0postgres\0\0")

    def send(self, kind: bytes, body: bytes) -> bytes:
        """Gives the rows of the answer."""
        self.stream.write(kind + struct.pack("!I", len(body) + 4) + body)
        self.stream.flush()
        rows = b""
        while (kind := self.stream.read(1)) not in (b"", b"E"):
            body = self.stream.read(struct.unpack("!I", self.stream.read(4))[0] - 4)
            if kind == b"Z":
                return rows
            rows += body if kind == b"D" else b""
        raise ConnectionError(f"PostgreSQL said {self.stream.read1()!r}")

    def ask(self, query: str) -> bytes:
        return self.send(b"Q", query.encode() + b"\0")


class Postgres:
    def __init__(self, processes: int, programs: str) -> None:
        user = UNPRIVILEGED if os.geteuid() == 0 else []
        if user:
            os.chown(".", 65534, 65534)
        plain = {name: value for name, value in os.environ.items() if name != "LD_PRELOAD"}
        create = [f"{programs}/initdb", "-D", ".", "-U", "bench", "-A", "trust", "--no-sync", "--no-locale"]
        subprocess.run(user + create, env=plain, stdout=subprocess.DEVNULL, check=True)
        settings = ["-D", ".", "-k", ".", "-h", "", "-p", "5432", "-c", f"max_connections={max(100, processes + 10)}", "-c", "fsync=off", "-c", "autovacuum=off", "-c", "log_min_messages=panic"]
        # Only the server gets the allocator: glibc aborts setpriv if that has a thread with other capabilities.
        preload = ["env", f"LD_PRELOAD={os.environ.get('LD_PRELOAD', '')}"]
        self.server = subprocess.Popen([*user, *preload, f"{programs}/postgres", *settings], env=plain)
        self.processes = processes
        self.sessions: list[Session] = []

    def try_once(self) -> None:
        self.sessions = [Session()]

    def work(self) -> bytes:
        self.sessions[0].ask("create table orders as select n as id, n % 997 as customer, md5(n::text) as note from generate_series(1, 20000) n")
        self.sessions[0].ask("create index on orders (id); analyze orders")
        self.sessions += [Session() for _ in range(self.processes - 1)]
        query = "select customer, count(*), max(note) from orders where id between {0} and {0} + 2000 group by 1 order by 3 limit 5"
        return b"".join(session.ask(query.format(400 * turn)) for turn in range(REQUESTS_FOR_EACH) for session in self.sessions)


class Prefork:
    def __init__(self, processes: int) -> None:
        self.server = subprocess.Popen([sys.executable, Path(__file__).with_name("prefork.py"), str(processes)])
        self.processes = processes

    def get(self, worker: int, number: int) -> bytes:
        with connect(f"worker-{worker}") as client:
            client.sendall(f"GET /report/{number} HTTP/1.0\r\n\r\n".encode())
            head, _, body = client.makefile("rb").read().partition(b"\r\n\r\n")
        if b" 200 " not in head:
            raise ConnectionError(f"a worker said {head!r}")
        return body

    def try_once(self) -> None:
        self.get(self.processes - 1, 0)

    def work(self) -> bytes:
        return b"".join(self.get(number % self.processes, number) for number in range(REQUESTS_FOR_EACH * self.processes))


def wait_until_ready(pool: "Postgres | Prefork") -> None:
    deadline = time.monotonic() + START_SECONDS
    while True:
        try:
            return pool.try_once()
        except OSError as error:
            if pool.server.poll() is not None or time.monotonic() > deadline:
                sys.exit(f"the server did not start: {error}")
            time.sleep(0.02)


def main(kind: str, directory: str, processes: str, rest_ms: str, programs: str = "") -> None:
    for ending in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(ending, lambda number, _: sys.exit(128 + number))
    with tempfile.TemporaryDirectory(dir=directory) as folder:
        os.chdir(folder)
        pool = Postgres(int(processes), programs) if kind == "postgres" else Prefork(int(processes))
        try:
            wait_until_ready(pool)
            print("mark begin", time.monotonic())
            digest = zlib.crc32(pool.work())
            time.sleep(int(rest_ms) / 1000)
            print("figure pssBytes", pss_of_tree(pool.server.pid))
            print("mark end", time.monotonic())
        finally:
            pool.server.send_signal(signal.SIGINT)
            pool.server.wait(START_SECONDS)
    print(digest)


main(*sys.argv[1:])
