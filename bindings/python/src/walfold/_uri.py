"""From the name of a database to a URI that opens it on walfold."""

from __future__ import annotations

import os
import sqlite3
from contextlib import closing
from functools import lru_cache
from urllib.parse import quote


def on_walfold(database: str | bytes | os.PathLike[str] | os.PathLike[bytes], *, is_uri: bool) -> bytes:
    name = os.fsencode(database)
    if b"\0" in name:
        raise ValueError("embedded null byte")
    if not (name.startswith(b"file:") and (is_uri or _takes_any_uri())):
        name = b"file:" + quote(name, safe="").encode()
    path, _, query = name.partition(b"#")[0].partition(b"?")
    # Of two, SQLite heeds the later, so a VFS that the caller names still wins.
    return path + b"?vfs=walfold" + (b"&" + query if query else b"")


@lru_cache(maxsize=None)
def _takes_any_uri() -> bool:
    """Whether this SQLite reads `file:` names as URIs without being asked."""
    with closing(sqlite3.Connection(":memory:")) as connection:
        options = {option for (option,) in connection.execute("PRAGMA compile_options")}
    return bool(options & {"USE_URI", "USE_URI=1"})
