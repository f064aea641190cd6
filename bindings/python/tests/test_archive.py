"""The command's whole cycle, on an S3 server that each test starts."""

import json
import sqlite3
import subprocess
from contextlib import closing

import boto3
import pytest
from moto.server import ThreadedMotoServer
from support import INSERT, PROGRAMS, count, rows, run, server, wait_until, writers

WALFOLD = PROGRAMS / "walfold"
URL = "s3://backups/some/app"
KEY, SECRET = "AKIAEXAMPLEKEY", "example-secret"


@pytest.fixture(autouse=True)
def s3(monkeypatch):
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    endpoint = "http://{}:{}".format(*moto.get_host_and_port())
    variables = {
        "ACCESS_KEY_ID": KEY,
        "SECRET_ACCESS_KEY": SECRET,
        "ALLOW_HTTP": "true",
        "ENDPOINT": endpoint,
    }
    for name, value in variables.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    bucket = boto3.resource("s3", endpoint_url=endpoint, region_name="us-east-1").Bucket("backups")
    bucket.create()
    yield bucket
    bucket.objects.delete()
    moto.stop()


def failure(*arguments):
    result = subprocess.run([WALFOLD, *arguments], check=False, capture_output=True, text=True)
    return result.returncode, result.stdout + result.stderr


def ranges():
    found = json.loads(run(WALFOLD, "verify", URL, "--json"))["ranges"]
    return [(each["first"]["lsn"], each["last"]["lsn"]) for each in found]


def restored(name, *point):
    run(WALFOLD, "restore", URL, name, *point)
    with closing(sqlite3.connect(name)) as copy:
        assert copy.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        return rows(copy)


def test_a_live_database_is_archived_followed_and_restored_to_any_commit(database, s3):
    archive = (WALFOLD, "archive", "app.db", URL, "--interval", "0.01")
    with server(*archive, stdout=subprocess.PIPE) as archiver:
        archiver.stdout.readline()
        with server(WALFOLD, "restore", URL, "standby.db", "--follow", stdout=subprocess.PIPE) as follower:
            follower.stdout.readline()
            with writers():
                wait_until(lambda: count(database) > 3000)
            # Only small uploads are packed.
            wait_until(lambda: database.execute(INSERT) and any(s3.objects.filter(Prefix="some/app/pack-")))
            with closing(sqlite3.connect("standby.db")) as standby:
                wait_until(lambda: count(standby) == count(database))
        database.execute(INSERT)
    assert (archiver.returncode, follower.returncode) == (0, 0)

    assert restored("latest.db") == rows(database)
    first, last = ranges()[-1]
    back = (last - first) // 2
    assert restored("earlier.db", "--lsn", str(last - back)) == rows(database)[: count(database) - back]
    assert failure("archive", "earlier.db", URL, "--once")[0] == (2 if back else 0)


def test_retention_deletes_and_a_lost_or_altered_object_is_named(database, s3):
    for _ in range(2):
        database.execute("INSERT INTO t(body) VALUES (randomblob(5000000))")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        run(WALFOLD, "archive", "app.db", URL, "--once", "--retention", "0")
    assert ranges() == [(3, 3)]
    assert sum(each.size for each in s3.objects.all()) < 11_000_000
    assert restored("copy.db") == rows(database)

    part = s3.Object(max(each.key for each in s3.objects.all()))
    for spoil in (lambda: part.put(Body=part.get()["Body"].read()[::-1]), part.delete):
        spoil()
        for code, said in (failure("verify", URL), failure("restore", URL, "never.db")):
            assert code == 1
            assert part.key.rpartition("/")[2] in said


def test_a_failure_is_told_with_no_credentials():
    code, said = failure("verify", f"s3://missing/{KEY}/{SECRET}")
    assert code == 2
    assert "NoSuchBucket" in said
    assert KEY not in said
    assert SECRET not in said


@pytest.mark.parametrize(
    ("name", "value"), [("AWS_ENDPOINT", "127.0.0.1:1"), ("AWS_ACCESS_KEY_ID", f"{KEY}\n")]
)
def test_a_setting_that_cannot_work_is_named(monkeypatch, name, value):
    monkeypatch.setenv(name, value)
    code, said = failure("verify", URL)
    assert (code, name in said, KEY in said) == (2, True, False)
