import os
import subprocess
import sys
import textwrap

import pytest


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
