//! The two archivers, as the commands that their users run. Both must be on the `PATH`.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::server::{KEY, Server};
use crate::sql::{Open, sharing, stock};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tool {
    Walfold,
    Litestream,
}

/// An archive in `folder`, reached directly or through a server whose root is the folder above.
pub struct Place<'a> {
    pub tool: Tool,
    pub folder: PathBuf,
    pub server: Option<&'a Server>,
}

/// Killed if it is dropped.
pub struct Running(Child);

impl Tool {
    pub fn name(self) -> &'static str {
        match self {
            Tool::Walfold => "walfold",
            Tool::Litestream => "litestream",
        }
    }

    /// The SQLite that its users' application has.
    pub fn open(self) -> Open {
        match self {
            Tool::Walfold => sharing,
            Tool::Litestream => stock,
        }
    }

    /// Whether an upload to `path` has new commits.
    pub fn ships_commits(self, path: &str) -> bool {
        path.contains(if self == Tool::Walfold { "/log-" } else { "/0000/" })
    }
}

impl<'a> Place<'a> {
    pub fn new(tool: Tool, root: &Path, server: Option<&'a Server>) -> Result<Place<'a>> {
        let folder = root.canonicalize()?.join(tool.name());
        fs::create_dir_all(&folder)?;
        Ok(Place { tool, folder, server })
    }

    pub fn url(&self) -> String {
        match self.server {
            None => format!("file://{}/app", self.folder.display()),
            Some(_) => format!("s3://{}/app", self.tool.name()),
        }
    }

    /// Litestream's, which is its only way to name an endpoint.
    fn config(&self) -> PathBuf {
        self.folder.with_extension("yml")
    }

    fn spawn(&self, arrange: impl FnOnce(&mut Command) -> &mut Command) -> Result<Running> {
        let mut command = Command::new(self.tool.name());
        // Litestream does not start with it, and the server needs none.
        command.env_remove("AWS_CA_BUNDLE");
        command.envs([
            ("AWS_ACCESS_KEY_ID", KEY),
            ("AWS_SECRET_ACCESS_KEY", KEY),
            ("AWS_ALLOW_HTTP", "true"),
        ]);
        command.envs(self.server.map(|server| ("AWS_ENDPOINT", &server.endpoint))).stdout(Stdio::null());
        arrange(&mut command).spawn().map(Running).with_context(|| format!("cannot run {}", self.tool.name()))
    }

    pub fn archive(&self, database: &Path, once: bool) -> Result<Running> {
        if self.tool == Tool::Walfold {
            return self.spawn(|command| {
                command.arg("archive").args(once.then_some("--once")).arg(database).arg(self.url())
            });
        }
        let replica = match self.server {
            Some(server) => {
                json!({"url": self.url(), "endpoint": server.endpoint, "region": "us-east-1", "force-path-style": true})
            }
            None => json!({"url": self.url()}),
        };
        fs::write(self.config(), json!({"dbs": [{"path": database, "replica": replica}]}).to_string())?;
        self.spawn(|command| {
            command.args(["replicate", "-config"]).arg(self.config()).args(once.then_some("-once"))
        })
    }

    pub fn restore(&self, copy: &Path) -> Result<Running> {
        if self.tool == Tool::Walfold {
            return self.spawn(|command| command.arg("restore").arg(self.url()).arg(copy));
        }
        let config: Value = serde_json::from_slice(&fs::read(self.config())?)?;
        let database = config["dbs"][0]["path"].as_str().context("nothing was archived")?;
        self.spawn(|command| {
            command.args(["restore", "-config"]).arg(self.config()).arg("-o").arg(copy).arg(database)
        })
    }

    pub fn stored_bytes(&self) -> Result<u64> {
        fn size(path: &Path) -> Result<u64> {
            if path.is_dir() {
                fs::read_dir(path)?.map(|entry| size(&entry?.path())).sum()
            } else {
                Ok(path.metadata()?.len())
            }
        }
        size(&self.folder)
    }
}

impl Running {
    pub fn stop(self) -> Result<u64> {
        kill_process(Pid::from_child(&self.0), Signal::TERM)?;
        self.wait()
    }

    /// Returns its peak resident bytes. What the system reports at the end would include those of this process.
    pub fn wait(mut self) -> Result<u64> {
        let mut peak = 0;
        loop {
            let status = fs::read_to_string(format!("/proc/{}/status", self.0.id())).unwrap_or_default();
            let kib = status
                .split_once("VmHWM:")
                .and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<u64>().ok());
            peak = kib.map_or(peak, |kib| kib << 10);
            if let Some(status) = self.0.try_wait()? {
                ensure!(status.success(), "it has ended with {status}");
                return Ok(peak);
            }
            thread::sleep(Duration::from_millis(2));
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        drop(self.0.kill());
        drop(self.0.wait());
    }
}
