//! Other processes: this test binary, run again for one ignored test.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const PATH_VARIABLE: &str = "WALFOLD_TEST_DATABASE";

/// Runs the test `name`, for which [`database`] is `path`.
pub fn command(name: &str, path: &Path) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    command.args([name, "--exact", "--ignored", "--nocapture", "--quiet"]).env(PATH_VARIABLE, path);
    command.stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

/// `None` unless this process is a child.
pub fn database() -> Option<PathBuf> {
    env::var_os(PATH_VARIABLE).map(PathBuf::from)
}
