import os
import subprocess
import sys
import textwrap
from contextlib import closing

import pytest

import walfold

SMALL_LOG = "file:app.db?walfold_checkpoint_bytes=256KiB"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def python():
    """Runs code in a process of its own, since walfold stays loaded for good."""

    def run(code, **environment):
        command = [sys.executable, "-c", "import sqlite3, walfold\n" + textwrap.dedent(code)]
        result = subprocess.run(
            command, check=False, capture_output=True, text=True, env={**os.environ, **environment}
        )
        return (result.stdout + result.stderr).strip()

    return run


@pytest.fixture
def database():
    with closing(walfold.connect(SMALL_LOG, uri=True, isolation_level=None, timeout=60)) as connection:
        connection.execute("CREATE TABLE t(id INTEGER PRIMARY KEY, body)")
        yield connection
