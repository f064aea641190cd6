"""Loading the extension into the SQLite that `sqlite3` uses."""

from __future__ import annotations

import importlib
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

# Loading twice is harmless, so threads need no lock.
_is_loaded = False


def loadable_path() -> str:
    """Returns the extension's file, for `load_extension` in any SQLite."""
    return str(Path(__file__).with_name("libwalfold.dylib" if sys.platform == "darwin" else "libwalfold.so"))


def load(*, as_default: bool) -> None:
    global _is_loaded
    if _is_loaded and not as_default:
        return
    if hasattr(sqlite3.Connection, "enable_load_extension"):
        _load_as_extension(as_default)
    else:
        _load_by_symbols(as_default)
    _is_loaded = True


def _load_as_extension(as_default: bool) -> None:
    entry_point = "sqlite3_walfold_default_init" if as_default else "sqlite3_walfold_init"
    with closing(sqlite3.Connection(":memory:")) as connection:
        connection.enable_load_extension(True)
        # Before Python 3.12, only SQL can name an entry point.
        connection.execute("SELECT load_extension(?, ?)", (loadable_path(), entry_point))


def _load_by_symbols(as_default: bool) -> None:
    import ctypes

    # A module that is built into the interpreter has no file, and None stands for the program.
    host = ctypes.CDLL(getattr(importlib.import_module("_sqlite3"), "__file__", None))
    load_into = ctypes.CDLL(loadable_path()).walfold_load_into
    load_into.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t]
    message = ctypes.create_string_buffer(4096)
    if load_into(host._handle, as_default, message, len(message)) != 0:
        raise sqlite3.OperationalError(message.value.decode(errors="replace"))
