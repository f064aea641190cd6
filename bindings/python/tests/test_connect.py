import os
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

import walfold


def test_threads_commit_through_one_log_and_stock_sqlite_reads_the_file():
    def write(number):
        with closing(walfold.connect("app.db", timeout=60)) as connection, connection:
            connection.execute("INSERT INTO t VALUES (?)", (number,))

    with closing(walfold.connect("app.db")) as connection:
        assert type(connection) is sqlite3.Connection
        connection.execute("CREATE TABLE t(x)")
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(write, range(100)))
        assert walfold.stats(connection)["commits"] == 101
    with closing(sqlite3.connect("app.db")) as stock:
        assert stock.execute("SELECT sum(x) FROM t").fetchone() == (4950,)


@pytest.mark.parametrize("name", ["a?b=c#d", "100%41 é", b"\xff.db", Path("path.db"), "file:x.db?mode=rwc"])
def test_a_name_means_the_file_that_it_means_to_sqlite3(name, tmp_path):
    files = []
    for connect in [sqlite3.connect, walfold.connect]:
        folder = tmp_path / str(len(files))
        folder.mkdir()
        os.chdir(folder)
        with closing(connect(name)) as connection:
            connection.execute("CREATE TABLE t(x)")
            if connect is walfold.connect:
                assert walfold.stats(connection)["commits"] == 1
        files.append(min(os.listdir(), key=len))
    assert files[0] == files[1]


@pytest.mark.parametrize("name", [":memory:", ""])
def test_a_database_with_no_file_works_and_has_no_stats(name):
    with closing(walfold.connect(name)) as connection:
        connection.execute("CREATE TABLE t(x)")
        with pytest.raises(sqlite3.OperationalError, match="not on walfold"):
            walfold.stats(connection)
    assert os.listdir() == []


@pytest.mark.parametrize(("name", "error"), [("a\0b", ValueError), (3, TypeError), ("a/b", sqlite3.Error)])
def test_a_bad_name_raises_what_sqlite3_raises(name, error):
    for connect in [sqlite3.connect, walfold.connect]:
        with pytest.raises(error):
            connect(name)
    assert os.listdir() == []


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_it_takes_every_argument_by_place_or_by_name():
    class Mine(sqlite3.Connection):
        pass

    uri = "file:app.db?walfold_durability=deferred#part"
    by_name = walfold.connect(database=uri, isolation_level=None, factory=Mine, uri=True)
    for connection in [walfold.connect(uri, 1, 0, None, True, Mine, 5, True), by_name]:
        with closing(connection):
            assert (type(connection), connection.isolation_level) == (Mine, None)
            assert connection.execute("PRAGMA walfold_durability").fetchone() == ("deferred",)


def test_stats_are_fresh_whatever_the_factories():
    with closing(walfold.connect("app.db")) as connection:
        connection.row_factory, connection.text_factory = lambda cursor, row: None, bytes
        for commits in range(1, 4):
            connection.execute(f"CREATE TABLE t{commits}(x)")
            assert walfold.stats(connection)["commits"] == commits


def test_a_misspelt_option_is_named():
    with pytest.raises(sqlite3.OperationalError, match="walfold_chekpoint_bytes"):
        walfold.connect("file:app.db?walfold_chekpoint_bytes=1MiB", uri=True)
