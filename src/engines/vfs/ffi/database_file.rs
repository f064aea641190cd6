//! [`DatabaseFile`]: a main database, and who serves it just now.
//!
//! That is settled as late as SQLite's first lock. Only then is there a busy handler to wait with, and a
//! connection to ask what the file is for.

use std::ffi::{CStr, OsStr, c_int};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::names::Names;
use super::parent::ParentFile;
use super::types::{FilePointer, Text};
use super::vfs::Vfs;
use super::{Host, Running};
use crate::Options;
use crate::engines::vfs::codes::{CANTOPEN, OPEN_CREATE, OPEN_READONLY, OPEN_READWRITE};
use crate::engines::vfs::failure::{Failure, Outcome};
use crate::engines::vfs::file::File;
use crate::engines::vfs::settings::Settings;
use crate::engines::vfs::shared::Shared;
use crate::engines::vfs::{registry, route};

pub(super) struct DatabaseFile {
    pub(super) route: Route,
    opening: Opening,
}

/// The arguments of `xOpen`, which hold for as long as the file is open.
struct Opening {
    vfs: &'static Vfs,
    name: Text,
    file: FilePointer,
    flags: c_int,
    options: Options,
}

pub(super) enum Route {
    Served {
        file: Box<File>,
        _names: Names,
    },
    Passed(Passed),
    /// Its URI is wrong. SQLite could not have said how, had opening failed.
    Refused(Failure),
}

pub(super) struct Passed {
    pub(super) file: ParentFile,
    pub(super) host: Host,
    pub(super) settings: Settings,
    pub(super) stay: Stay,
}

/// How long a file stays with the host's VFS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stay {
    UntilNextLock,
    UntilUnlocked,
    /// While `VACUUM` changes its page size.
    ForVacuum,
    /// It is the target of `VACUUM INTO`.
    ForGood,
}

impl Opening {
    fn path(&self) -> &Path {
        // SAFETY: a C string.
        Path::new(OsStr::from_bytes(unsafe { CStr::from_ptr(self.name) }.to_bytes()))
    }

    fn share(&self) -> Outcome<Arc<Shared>> {
        let vfs = (std::ptr::from_ref(self.vfs).addr(), self.vfs.api);
        Ok(registry::share(self.path(), vfs, &self.options, self.flags & OPEN_CREATE != 0)?)
    }

    fn find(&self) -> Option<Arc<Shared>> {
        registry::find(self.path(), std::ptr::from_ref(self.vfs).addr())
    }

    /// `None` if the host is to serve the next transaction.
    fn log_for(&self, passed: &Passed) -> Outcome<Option<Arc<Shared>>> {
        if let Some(shared) = self.find() {
            return Ok(Some(shared));
        }
        let header = passed.file.header()?;
        if !route::needs_log(self.path(), header, self.flags & OPEN_READONLY != 0)
            || self.options.is_multi_process() && !route::can_share(self.path(), header)
        {
            return Ok(None);
        }
        match self.share() {
            // In rollback mode readers do not keep each other out.
            Err(failure)
                if failure.is_busy()
                    && passed.host.running() <= Running::Read
                    && !route::needs_log(self.path(), header, true) =>
            {
                Ok(None)
            }
            shared => shared.map(Some),
        }
    }

    fn serve(&self, shared: Arc<Shared>, host: Host, settings: Settings) -> Route {
        // SAFETY: they are the arguments of `xOpen`.
        let _names = unsafe { Names::enter(self.vfs.api, self.name, self.file) };
        Route::Served { file: Box::new(File::new(shared, host, settings)), _names }
    }

    fn pass(&mut self, host: Host, settings: Settings, stay: Stay) -> Outcome<Route> {
        // SAFETY: the name outlives the database file, and so this one.
        let file = unsafe { ParentFile::open(self.vfs.parent, self.name, &mut self.flags) }?;
        Ok(Route::Passed(Passed { file, host, settings, stay }))
    }
}

impl DatabaseFile {
    /// Changes `flags` to read-only if the file takes no transactions.
    ///
    /// # Safety
    /// The first three are the arguments of `xOpen` for a main database.
    pub(super) unsafe fn open(
        (vfs, name, file): (&'static Vfs, Text, FilePointer),
        flags: &mut c_int,
        chosen: Option<Arc<Shared>>,
    ) -> Outcome<DatabaseFile> {
        // SAFETY: the caller's promise.
        let (settings, options) = match Settings::from_uri(&unsafe { vfs.api.parameters(name) }, &vfs.options)
        {
            Ok(read) => read,
            Err(error) => {
                let opening = Opening { vfs, name, file, flags: *flags, options: vfs.options.clone() };
                let route = Route::Refused(Failure::Refused(CANTOPEN, error.to_string().into()));
                return Ok(DatabaseFile { route, opening });
            }
        };
        let (mut opening, host) = (Opening { vfs, name, file, flags: *flags, options }, Host::new(vfs.api));
        let shared = match chosen.or_else(|| opening.find()) {
            None if opening.options.wants_log() => opening.share()?,
            None => {
                let route = opening.pass(host, settings, Stay::UntilNextLock)?;
                *flags = opening.flags;
                return Ok(DatabaseFile { route, opening });
            }
            Some(shared) => shared,
        };
        if !shared.wal().is_writable()? {
            *flags = *flags & !(OPEN_READWRITE | OPEN_CREATE) | OPEN_READONLY;
        }
        let route = opening.serve(shared, host, settings);
        Ok(DatabaseFile { route, opening })
    }

    pub(super) fn is_read_only(&self) -> bool {
        self.opening.flags & OPEN_READONLY != 0
    }

    pub(super) fn api(&self) -> &'static super::Api {
        self.opening.vfs.api
    }

    /// Gives the file to whoever is to serve the next transaction, unless one is under way.
    pub(super) fn settle(&mut self) -> Outcome {
        let passed = match &mut self.route {
            Route::Refused(failure) => return Err(failure.clone()),
            Route::Served { file, .. } if file.is_wanted_back() => {
                self.route = self.opening.pass(file.host, file.settings.clone(), Stay::ForVacuum)?;
                return Ok(());
            }
            Route::Served { .. } => return Ok(()),
            Route::Passed(passed) => passed,
        };
        match passed.stay {
            Stay::UntilUnlocked | Stay::ForGood => return Ok(()),
            Stay::ForVacuum if passed.host.is_vacuuming() => return Ok(()),
            _ if passed.host.is_opening_a_copy() => passed.stay = Stay::ForGood,
            _ => {
                passed.stay = Stay::UntilNextLock;
                let Some(shared) = self.opening.log_for(passed)? else { return Ok(()) };
                self.route = self.opening.serve(shared, passed.host, std::mem::take(&mut passed.settings));
            }
        }
        Ok(())
    }

    pub(super) fn shared(&self) -> Option<&Arc<Shared>> {
        if let Route::Served { file, .. } = &self.route { Some(&file.shared) } else { None }
    }

    pub(super) fn host_and_settings(&mut self) -> Outcome<(&mut Host, &mut Settings)> {
        match &mut self.route {
            Route::Served { file, .. } => Ok((&mut file.host, &mut file.settings)),
            Route::Passed(passed) => Ok((&mut passed.host, &mut passed.settings)),
            Route::Refused(failure) => Err(failure.clone()),
        }
    }
}
