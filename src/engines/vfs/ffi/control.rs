//! `xFileControl` of a database file, pragmas included.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use super::api::text;
use super::database_file::{DatabaseFile, Route};
use super::methods::with;
use super::parent::check;
use super::types::FilePointer;
use crate::engines::vfs::codes::*;
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::pragma::{self, Stage};

const NOT_FOUND: Failure = Failure::Code(NOTFOUND);

pub(super) unsafe extern "C" fn control(file: FilePointer, op: c_int, arg: *mut c_void) -> c_int {
    // SAFETY: an open file, and `arg` is what `sqlite3.h` says of each `op`.
    unsafe {
        with(file, IOERR_FSYNC, |database| {
            let (api, (host, settings)) =
                (database.api(), database.host_and_settings().map_err(|_| NOT_FOUND)?);
            match op {
                FCNTL_PDB => host.set_connection(arg),
                FCNTL_BUSYHANDLER => host.set_busy_handler(arg),
                FCNTL_MMAP_SIZE => {
                    let asked = arg.cast::<i64>().replace(settings.mmap_size);
                    settings.mmap_size = if asked < 0 { settings.mmap_size } else { asked.min(MOST_MAPPED) };
                    return Ok(());
                }
                FCNTL_PRAGMA if answer_pragma(database, &mut *arg.cast())? => return Ok(()),
                _ => {}
            }
            let file = match &mut database.route {
                Route::Served { file, .. } => file,
                Route::Passed(passed) => {
                    return check(((*passed.file.methods()).control)(passed.file.pointer(), op, arg));
                }
                Route::Refused(_) => return Err(NOT_FOUND),
            };
            match op {
                FCNTL_SYNC => file.end_first_phase(!arg.is_null())?,
                FCNTL_COMMIT_PHASETWO => file.end_second_phase()?,
                FCNTL_VFSNAME => arg.cast::<*mut c_char>().write(api.string("walfold")),
                FCNTL_PERSIST_WAL => match arg.cast::<c_int>().read() {
                    ..0 => arg.cast::<c_int>().write(file.settings.persists_log.into()),
                    0 => file.settings.persists_log = false,
                    1.. => {
                        file.settings.persists_log = true;
                        file.shared.keep_log();
                    }
                },
                FCNTL_PDB | FCNTL_BUSYHANDLER | FCNTL_SIZE_HINT | FCNTL_CHUNK_SIZE => {}
                _ => return Err(NOT_FOUND),
            }
            Ok(())
        })
    }
}

/// SQLite's default for the largest `mmap_size`.
const MOST_MAPPED: i64 = 0x7fff_0000;

/// Returns whether it has answered.
///
/// # Safety
/// `name` is a C string, and `value` is one or null.
unsafe fn answer_pragma(
    database: &mut DatabaseFile,
    [answer, name, value]: &mut [*mut c_char; 3],
) -> Outcome<bool> {
    // SAFETY: the caller's promise.
    let lower = |pointer: *mut c_char| unsafe { text(pointer) }.to_ascii_lowercase();
    let (api, value) = (database.api(), (!value.is_null()).then(|| lower(*value)));
    let outcome = run_pragma(database, &lower(*name), value.as_deref());
    let text = outcome.as_ref().map_or_else(Failure::message, Clone::clone);
    *answer = text.map_or(null_mut(), |text| api.string(&text));
    outcome.map(|text| text.is_some())
}

fn run_pragma(database: &mut DatabaseFile, name: &str, value: Option<&str>) -> Outcome<Option<String>> {
    let host = *database.host_and_settings()?.0;
    if name == pragma::STATS {
        while let Err(failure) = database.settle() {
            if !(failure.is_busy() && host.call_busy_handler()) {
                return Err(failure);
            }
        }
        return pragma::stats(database.shared().map(|shared| &**shared)).map(Some);
    }
    let stage = match &database.route {
        Route::Served { file, .. } if file.is_in_wal_mode() && host.is_autocommit() && !file.is_merging() => {
            Stage::WalMode
        }
        Route::Served { file, .. } if file.is_in_wal_mode() => Stage::WalTransaction,
        _ => Stage::Other,
    };
    let (is_read_only, settings) = (database.is_read_only(), database.host_and_settings()?.1);
    let answer = pragma::run(settings, (name, value), stage)?;
    if is_read_only {
        settings.requests.clear();
    }
    if let Route::Served { file, .. } = &mut database.route {
        file.settings.hand_requests_to(&file.shared);
        if name == "wal_checkpoint" {
            file.checkpoint_unseen_log()?;
        }
    }
    Ok(answer.map(str::to_owned))
}
