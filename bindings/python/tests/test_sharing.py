"""Other programs beside a walfold that is writing."""

import http.client
import os
import socket
import sqlite3
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

from support import INSERT, PROGRAMS, count, rows, run, server, wait_until, writers

SMALL_LOG = "file:app.db?walfold_checkpoint_bytes=256KiB"


def rows_of_copy(name):
    with closing(sqlite3.connect(name)) as copy:
        assert copy.execute("PRAGMA integrity_check").fetchone() == ("ok",)
        return rows(copy)


def test_the_shell_and_the_command_copy_a_live_database(database):
    with writers():
        wait_until(lambda: count(database) > 500)
        run("sqlite3", "dumped.db", input=run("sqlite3", "app.db", ".timeout 5000", ".dump"))
        run(PROGRAMS / "walfold", "backup", "app.db", "ours.db")
        run("sqlite3", "app.db", ".timeout 5000", ".backup shell.db")
    for name in ["dumped.db", "ours.db", "shell.db"]:
        copied = rows_of_copy(name)
        assert len(copied) > 500
        assert copied == rows(database)[: len(copied)]


def test_litestream_follows_every_reset_with_no_second_snapshot(database):
    litestream, replica = PROGRAMS / "litestream", Path("replica").resolve()
    Path("litestream.yml").write_text(
        f"logging: {{level: debug}}\n"
        f"dbs: [{{path: app.db, monitor-interval: 50ms, busy-timeout: 5s, replica: {{path: {replica}}}}}]"
    )
    salts = set()

    def has_been_reset_often():
        salts.add(run("od", "-An", "-j16", "-N8", "app.db-wal"))
        return len(salts) > 8

    def is_restored():
        Path("restored.db").unlink(missing_ok=True)
        run(litestream, "restore", "-o", "restored.db", f"file://{replica}")
        return rows_of_copy("restored.db") == rows(database)

    with open("log", "w") as log, server(litestream, "replicate", "-config", "litestream.yml", stdout=log):
        wait_until(lambda: any(replica.rglob("*.ltx")))
        with writers():
            wait_until(has_been_reset_often)
        wait_until(is_restored)
    snapshots = [line for line in Path("log").read_text().splitlines() if "snap=true" in line]
    assert len(snapshots) == 1, snapshots


APPLICATION = f"""
import functools, os, sqlite3, walfold

walfold.install()
connect = functools.partial(sqlite3.connect, "{SMALL_LOG}", uri=True, isolation_level=None, timeout=60)
in_the_parent = connect()
in_the_parent.execute("{INSERT}")
in_a_worker = functools.cache(connect)

def application(environment, start_response):
    row = in_a_worker().execute("{INSERT}").lastrowid
    commits = walfold.stats(in_a_worker())["commits"]
    start_response("200 OK", [])
    return [f"{{os.getpid()}} {{row}} {{commits}}".encode()]
"""


def test_four_workers_of_gunicorn_write_beside_their_parents_connection(database):
    Path("web.py").write_text(APPLICATION)
    answers = []

    def post(_):
        with closing(http.client.HTTPConnection("web")) as client:
            client.sock = socket.socket(socket.AF_UNIX)
            client.sock.connect("web.sock")
            client.request("POST", "/")
            answers.append(tuple(map(int, client.getresponse().read().split())))

    def all_have_served():
        list(pool.map(post, range(200)))
        return len({worker for worker, _, _ in answers}) == 4

    command = [PROGRAMS / "gunicorn", "--preload", "--workers=4", "--bind=unix:web.sock", "web:application"]
    starting = server(*command, env={**os.environ, "HOME": os.getcwd()}, stderr=subprocess.PIPE)
    with starting as gunicorn, ThreadPoolExecutor(8) as pool:
        assert any(b"Listening" in line for line in gunicorn.stderr)
        wait_until(all_have_served)
    assert sorted(row for _, row, _ in answers) == list(range(2, count(database) + 1))
    assert all(commits > 0 for _, _, commits in answers)


def test_a_stock_reader_that_may_not_write_the_index_reads_under_load(database, python):
    read = """
        reader = sqlite3.connect("file:app.db?mode=ro&readonly_shm=1", uri=True, timeout=60)
        first = last = 0
        while last < first + 3000:
            try:
                count, newest = reader.execute("SELECT count(*), max(id) FROM t").fetchone()
            except sqlite3.OperationalError as error:
                # SQLite's answer to a header that any writer changes under it: see docs/sharing.md.
                assert error.sqlite_errorname == "SQLITE_READONLY_RECOVERY"
                continue
            assert last <= count == newest
            first, last = first or count, count
        print(*reader.execute("PRAGMA integrity_check").fetchone())
    """
    database.execute(INSERT)
    with writers():
        assert python(read) == "ok"
