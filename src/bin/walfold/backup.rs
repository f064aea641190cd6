//! `walfold backup`: a consistent copy of a database, live or not.

use std::fmt::{self, Display, Formatter};

use serde::Serialize;
use walfold::{Lsn, Options, Wal};

use crate::args::Backup;
use crate::failure::Result;
use crate::identify::log_of_database;
use crate::output::Report;

#[derive(Debug, Serialize)]
pub struct Copied {
    database: String,
    copy: String,
    last_lsn: Lsn,
    database_id: Option<u32>,
}

pub fn run(args: &Backup) -> Result<Copied> {
    log_of_database(&args.db)?;
    let wal = Wal::open(&args.db, Options::default().read_only(true).multi_process(true))?;
    let position = wal.backup(&args.copy)?;
    wal.close()?;
    let [database, copy] = [&args.db, &args.copy].map(|path| path.display().to_string());
    Ok(Copied { database, copy, last_lsn: position.lsn(), database_id: position.database_id() })
}

impl Report for Copied {
    fn found_damage(&self) -> bool {
        false
    }
}

impl Display for Copied {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        writeln!(f, "Copied {} to {}, as of LSN {}.", self.database, self.copy, self.last_lsn)
    }
}
