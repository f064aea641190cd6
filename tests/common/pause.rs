//! Holding a thread inside one operation of the simulated disk.
#![allow(dead_code, reason = "each binary uses its own share")]

use std::sync::{Mutex, mpsc};
use std::time::Duration;

use walfold::storage::sim::{OpKind, SimDisk};

/// Stops the next operation of one kind on one file, until it is resumed or dropped.
pub struct Pause {
    reached: mpsc::Receiver<()>,
    _resume: mpsc::Sender<()>,
}

impl Pause {
    /// `file` is a file name, such as `app.db-wal`.
    pub fn at(disk: &SimDisk, kind: OpKind, file: &'static str) -> Pause {
        let ((tell, reached), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
        let once = Mutex::new(Some((tell, resumed)));
        disk.add_hook(move |_, op| {
            let taken = once.lock().unwrap().take_if(|_| op.kind() == kind && op.path().ends_with(file));
            if let Some((tell, resumed)) = taken {
                let _ = (tell.send(()), resumed.recv());
            }
            Ok(None)
        });
        Pause { reached, _resume: resume }
    }

    pub fn wait_until_reached(&self) {
        self.reached.recv_timeout(Duration::from_secs(60)).expect("the operation never came");
    }

    pub fn resume(self) {}
}
