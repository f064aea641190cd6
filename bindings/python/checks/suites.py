"""Runs other projects' tests on files, on stock SQLite and on walfold, and lists those that differ.

CPython's come with the interpreter. Django's are fetched, for the version that is installed.
"""

from __future__ import annotations

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections import Counter
from importlib.metadata import version
from pathlib import Path
from typing import Any

DJANGO_PARTS = """aggregation backends basic bulk_create constraints db_utils dbshell delete fixtures
    get_or_create indexes inspectdb introspection migrate_signals migrations multiple_database queries schema
    select_for_update servers test_utils transaction_hooks transactions update"""

DJANGO_SETTINGS = """
DATABASES = {
    name: {"ENGINE": "django.db.backends.sqlite3", "NAME": f"{name}.db", "TEST": {"NAME": f"test_{name}.db"}}
    for name in ["default", "other"]
}
SECRET_KEY, USE_TZ = "for tests", False
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
"""


def cpython(_folder: Path, parts: list[str]) -> list[str]:
    return ["unittest", *(parts or ["test.test_sqlite3"])]


def django(folder: Path, parts: list[str]) -> list[str]:
    wanted = f"django=={version('django')}"
    download = [
        sys.executable,
        "-m",
        "pip",
        "download",
        "--quiet",
        "--no-deps",
        "--no-binary",
        "django",
        wanted,
    ]
    subprocess.run(download, cwd=folder, check=True)
    subprocess.run(["tar", "-xf", *folder.glob("*.tar.gz")], cwd=folder, check=True)
    (tests,) = folder.glob("*/tests")
    (tests / "on_files.py").write_text(DJANGO_SETTINGS)
    options = ["--settings=on_files", "--parallel=1", "--noinput"]
    return [str(tests / "runtests.py"), *options, *(parts or DJANGO_PARTS.split())]


def observe(system: str, program: list[str], folder: Path) -> Any:
    report = folder / f"{system}.json"
    command = [sys.executable, str(Path(__file__).resolve().with_name("observe.py")), system, str(report)]
    (folder / system).mkdir()
    # Programs that a test starts must find the suite's settings too.
    environment = {**os.environ, "PYTHONPATH": str(Path(program[0]).parent)}
    run = subprocess.run(
        command + program, check=False, cwd=folder / system, env=environment, capture_output=True
    )
    found = json.loads(report.read_text()) if report.exists() else {"outcomes": {}}
    if len(found["outcomes"]) < 2:
        sys.exit(f"the suite did not run on {system}:\n{run.stderr.decode()[-4000:]}")
    counts = Counter(outcome.partition(":")[0] for outcome in found["outcomes"].values())
    print(f"{system}: {dict(counts)}; {sum(found['commits'].values())} commits in walfold's metrics")
    return found


def main() -> None:
    suites = {"cpython": cpython, "django": django}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=suites)
    parser.add_argument("parts", nargs="*", help="names of tests, as the suite's own runner takes them")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        program = suites[arguments.suite](Path(folder), arguments.parts)
        stock, ours = (observe(system, program, Path(folder)) for system in ["stock", "walfold"])

    def kind(run: Any, test: str) -> str:
        return str(run["outcomes"].get(test, "not run")).partition(":")[0]

    tests = sorted({*stock["outcomes"], *ours["outcomes"]})
    differing = [test for test in tests if kind(stock, test) != kind(ours, test)]
    for test in differing:
        print(f"{test}\n  stock:   {stock['outcomes'].get(test)}\n  walfold: {ours['outcomes'].get(test)}")
    if stock["commits"] or not any(ours["commits"].values()):
        sys.exit("walfold did not serve its own run, and that alone")
    sys.exit(f"{len(differing)} tests differ" if differing else 0)


if __name__ == "__main__":
    main()
