//! What else takes the cores: the host, and busy processes of our own.

use std::io::stdin;
use std::process::{Child, Command, Stdio};

use anyhow::Result;

/// Makes this program a busy process.
pub const SPIN: &str = "WALFOLD_PEERS_SPIN";

/// CPU time so far, in the ticks of `/proc/stat`. Zeros where there is no such file.
#[derive(Clone, Copy, Debug)]
pub struct Ticks {
    stolen: u64,
    all: u64,
}

impl Ticks {
    pub fn now() -> Ticks {
        let text = std::fs::read_to_string("/proc/stat").unwrap_or_default();
        // Steal is the eighth figure. Those after it are counted in the first two.
        let ticks: Vec<u64> = text.split_whitespace().skip(1).take(8).flat_map(str::parse).collect();
        Ticks { stolen: ticks.get(7).copied().unwrap_or(0), all: ticks.iter().sum() }
    }

    /// The percentage that the host has taken since.
    pub fn steal(self) -> f64 {
        let now = Ticks::now();
        100.0 * now.stolen.saturating_sub(self.stolen) as f64 / now.all.saturating_sub(self.all).max(1) as f64
    }
}

/// It spins until its input closes, and so ends with us.
pub fn start_busy() -> Result<Child> {
    Ok(Command::new(std::env::current_exe()?).env(SPIN, "1").stdin(Stdio::piped()).spawn()?)
}

pub fn spin() -> Result<()> {
    std::thread::spawn(|| {
        loop {
            std::hint::black_box(0);
        }
    });
    Ok(stdin().read_line(&mut String::new()).map(drop)?)
}
