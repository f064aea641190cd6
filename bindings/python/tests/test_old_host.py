import ctypes

import walfold

LIBVERSION_NUMBER, MPRINTF = 67, 69


def test_a_sqlite_that_is_too_old_is_refused_with_both_versions():
    messages = []
    version = ctypes.CFUNCTYPE(ctypes.c_int)(lambda: 3_022_000)
    mprintf = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p, ctypes.c_char_p)(
        lambda _, text: messages.append(text)
    )
    routines = (ctypes.c_void_p * (MPRINTF + 1))()
    for place, function in [(LIBVERSION_NUMBER, version), (MPRINTF, mprintf)]:
        routines[place] = ctypes.cast(function, ctypes.c_void_p)

    entry_point = ctypes.CDLL(walfold.loadable_path()).sqlite3_walfold_init
    assert entry_point(None, ctypes.byref(ctypes.c_char_p()), routines) == 1
    assert b"3.22.0, and walfold needs 3.31.0" in messages[0]
