"""Writers, and other programs beside them."""

import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path

import walfold

PROGRAMS = Path(sys.executable).parent
INSERT = "INSERT INTO t(body) VALUES (randomblob(900))"


@contextmanager
def writers(count=4):
    stop = threading.Event()

    def write():
        with closing(walfold.connect("app.db", isolation_level=None, timeout=60)) as connection:
            while not stop.is_set():
                connection.execute(INSERT)

    with ThreadPoolExecutor(count) as pool:
        running = [pool.submit(write) for _ in range(count)]
        try:
            yield
        finally:
            stop.set()
        for writer in running:
            writer.result()


@contextmanager
def server(*command, **arguments):
    with subprocess.Popen(command, **arguments) as process:
        try:
            yield process
        finally:
            process.terminate()


def wait_until(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run(*command, **arguments):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **arguments).stdout


def count(connection):
    return connection.execute("SELECT count(*) FROM t").fetchone()[0]


def rows(connection):
    return connection.execute("SELECT * FROM t").fetchall()
