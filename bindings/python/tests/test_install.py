import json
import subprocess
import sys
from pathlib import Path

import pytest

import walfold

ON_WALFOLD = "print(sqlite3.connect('app.db').execute('PRAGMA walfold_durability').fetchall())"


def test_only_install_changes_what_sqlite3_does(python):
    assert python(f"walfold.connect('other.db'); {ON_WALFOLD}") == "[]"
    assert python(f"walfold.connect('other.db'); walfold.install(); walfold.install(); {ON_WALFOLD}") == (
        "[('synced',)]"
    )


@pytest.mark.parametrize(
    "code",
    [
        """
        import sqlalchemy
        with sqlalchemy.create_engine("sqlite:///app.db").begin() as connection:
            connection.exec_driver_sql("CREATE TABLE t(x)")
        """,
        """
        import peewee
        database = peewee.SqliteDatabase("app.db")
        database.execute_sql("CREATE TABLE t(x)")
        """,
        """
        from django import conf, db, setup
        database = {"ENGINE": "django.db.backends.sqlite3", "NAME": "app.db"}
        conf.settings.configure(DATABASES={"default": database})
        setup()
        db.connection.cursor().execute("CREATE TABLE t(x)")
        """,
    ],
    ids=["sqlalchemy", "peewee", "django"],
)
def test_libraries_commit_through_walfold_unchanged(python, code):
    before = "\n        walfold.install(); watcher = walfold.connect('app.db')"
    assert python(before + code + "print(walfold.stats(watcher)['commits'])") == "1"


def test_the_environment_names_a_file_of_options(python):
    size = "print(*walfold.connect('app.db').execute('PRAGMA page_size').fetchone())"
    Path("options.toml").write_text("page_size = 1024")
    assert python(size, WALFOLD_OPTIONS="options.toml") == "1024"

    Path("options.toml").write_text("page_sise = 1024")
    for path, named in [("options.toml", "page_sise"), ("missing.toml", "missing.toml")]:
        error = python("walfold.install()", WALFOLD_OPTIONS=path).splitlines()[-1]
        assert error.startswith("sqlite3.OperationalError")
        assert named in error


def test_the_command_comes_with_the_package(python):
    python("walfold.connect('app.db').executescript('CREATE TABLE t(x)')")
    command = [Path(sys.executable).with_name("walfold"), "inspect", "app.db", "--json"]
    assert json.loads(subprocess.check_output(command))["page_size"] == 4096


def test_the_shell_loads_the_extension():
    script = f"""
.load {walfold.loadable_path()}
.open file:app.db?vfs=walfold
CREATE TABLE t(x);
PRAGMA walfold_stats;
"""
    assert json.loads(subprocess.check_output(["sqlite3", "-bail"], input=script.encode()))["commits"] == 1
