"""Group commit for sqlite3: every commit is durable, and concurrent commits share their syncs."""

from __future__ import annotations

import json
import sqlite3
from contextlib import closing
from typing import Any, Callable, TypeVar, cast

from ._extension import load, loadable_path
from ._uri import on_walfold

__all__ = ["connect", "install", "loadable_path", "stats"]

_Function = TypeVar("_Function")

# The place of `uri` among the arguments of sqlite3.connect that follow `database`.
_URI = 6


def _typed_as(_model: _Function) -> Callable[[Callable[..., Any]], _Function]:
    return lambda function: cast("_Function", function)


@_typed_as(sqlite3.connect)
def connect(database: Any, *args: Any, **kwargs: Any) -> Any:
    """Opens an ordinary `sqlite3.Connection` on walfold. It takes the arguments of `sqlite3.connect`."""
    load(as_default=False)
    if len(args) > _URI:
        is_uri, args = args[_URI], (*args[:_URI], True, *args[_URI + 1 :])
    else:
        is_uri, kwargs = kwargs.get("uri", False), {**kwargs, "uri": True}
    return sqlite3.connect(on_walfold(database, is_uri=bool(is_uri)), *args, **kwargs)


def install() -> None:
    """Puts every later `sqlite3` connection of this process on walfold, whichever library opens it."""
    load(as_default=True)


def stats(connection: sqlite3.Connection) -> dict[str, Any]:
    """Returns the metrics of the connection's main database, such as `commits` and `syncs`.

    Raises `sqlite3.OperationalError` if that database is not on walfold.
    """
    with closing(connection.cursor()) as cursor:
        cursor.row_factory = None
        rows = cursor.execute("PRAGMA main.walfold_stats").fetchall()
    if not rows:
        raise sqlite3.OperationalError("this connection's main database is not on walfold")
    return cast("dict[str, Any]", json.loads(rows[0][0]))
