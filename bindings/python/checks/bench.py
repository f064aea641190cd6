"""Inserts a second from Python threads, on walfold and on stock SQLite in WAL mode."""

from __future__ import annotations

import argparse
import sqlite3
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median
from typing import Callable, NamedTuple

import walfold

WARM_UP, MEASURED = 0.6, 1.0
INSERT = "INSERT INTO rows(body) VALUES (?)"


class System(NamedTuple):
    connect: Callable[..., sqlite3.Connection]
    pragma: str


SYNCED = System(walfold.connect, "synchronous = FULL")
FULL = System(sqlite3.connect, "synchronous = FULL")
DEFERRED = System(walfold.connect, "walfold_durability = deferred")
NORMAL = System(sqlite3.connect, "synchronous = NORMAL")

# Its name, the threads, whether each insert has a connection of its own, and the two systems.
ROWS = [
    ("1 thread", 1, False, SYNCED, FULL),
    ("4 threads", 4, False, SYNCED, FULL),
    ("16 threads", 16, False, SYNCED, FULL),
    ("1 thread, against NORMAL", 1, False, SYNCED, NORMAL),
    ("1 thread, deferred against NORMAL", 1, False, DEFERRED, NORMAL),
    ("1 thread that connects for each", 1, True, SYNCED, FULL),
]


def rate(system: System, threads: int, reconnects: bool, path: str) -> float:
    def connect() -> sqlite3.Connection:
        connection = system.connect(path, timeout=60, isolation_level=None)
        connection.execute(f"PRAGMA {system.pragma}")
        return connection

    def write(_: int) -> tuple[int, int]:
        connection, inserted, measured = connect(), 0, 0
        while (now := time.monotonic()) < start + MEASURED:
            connection.execute(INSERT, (b"7" * 100,))
            inserted, measured = inserted + 1, measured + (now >= start)
            if reconnects:
                connection.close()
                connection = connect()
        connection.close()
        return inserted, measured

    with closing(connect()) as first:
        first.executescript("PRAGMA journal_mode = WAL; CREATE TABLE rows(id INTEGER PRIMARY KEY, body)")
    start = time.monotonic() + WARM_UP
    with ThreadPoolExecutor(threads) as pool:
        inserted, measured = map(sum, zip(*pool.map(write, range(threads))))
    with closing(sqlite3.connect(path)) as stock:
        assert stock.execute("SELECT count(*) FROM rows").fetchone() == (inserted,)
    return float(measured / MEASURED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dir", default=".", help="a folder on the disk to measure")
    parser.add_argument("--rounds", type=int, default=7)
    arguments = parser.parse_args()
    for name, threads, reconnects, *systems in ROWS:
        rates: dict[System, list[float]] = {system: [] for system in systems}
        for _ in range(arguments.rounds):
            for system in systems:
                with tempfile.TemporaryDirectory(dir=arguments.dir) as folder:
                    rates[system].append(rate(system, threads, reconnects, f"{folder}/app.db"))
            systems.reverse()
        ours, stock = map(median, rates.values())
        print(f"{name:34} walfold {ours:6.0f}, stock {stock:6.0f}, {ours / stock:.2f}x", flush=True)


if __name__ == "__main__":
    main()
