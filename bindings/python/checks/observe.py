"""Runs a unittest program with its databases on files, and saves what became of each test.

usage: observe.py SYSTEM REPORT PROGRAM [ARGUMENT...]
"""

from __future__ import annotations

import atexit
import contextlib
import itertools
import json
import runpy
import sqlite3
import sys
import tempfile
import unittest
from pathlib import Path
from typing import Any

import walfold

outcomes: dict[str, str] = {}
# The most commits that each file's metrics have shown.
commits: dict[str, int] = {}


class Counted(sqlite3.Connection):
    name = ""

    def close(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            commits[self.name] = max(walfold.stats(self)["commits"], commits.get(self.name, 0))
        super().close()


def put_on_files(folder: Path) -> None:
    connect, numbers = sqlite3.connect, itertools.count()

    def connect_to_file(database: Any, *args: Any, **kwargs: Any) -> Any:
        name = str(folder / f"{next(numbers)}.db") if database == ":memory:" else database
        connection = connect(name, *args, **({"factory": Counted, **kwargs} if len(args) < 5 else kwargs))
        if isinstance(connection, Counted):
            connection.name = str(name)
        return connection

    sqlite3.connect = sqlite3.dbapi2.connect = connect_to_file


def record(method: str, outcome: str) -> None:
    original = getattr(unittest.TestResult, method)

    def recording(self: unittest.TestResult, test: unittest.TestCase, *details: Any) -> None:
        if not details or details[-1] is not None:
            error = details[-1][1] if details and isinstance(details[-1], tuple) else None
            outcomes[test.id()] = outcome if error is None else f"{outcome}: {error!r:.200}"
        original(self, test, *details)

    setattr(unittest.TestResult, method, recording)


def main() -> None:
    system, report, *sys.argv = sys.argv[1:]
    if system == "walfold":
        walfold.install()
    put_on_files(Path(tempfile.mkdtemp(dir=".")).resolve())
    record("startTest", "passed")
    record("addSkip", "skipped")
    for method in ["addFailure", "addError", "addSubTest"]:
        record(method, "failed")
    atexit.register(lambda: Path(report).write_text(json.dumps({"outcomes": outcomes, "commits": commits})))
    if sys.argv[0].endswith(".py"):
        sys.path[0] = str(Path(sys.argv[0]).parent)
        runpy.run_path(sys.argv[0], run_name="__main__")
    else:
        runpy.run_module(sys.argv[0], run_name="__main__")


if __name__ == "__main__":
    main()
