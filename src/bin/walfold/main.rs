//! The `walfold` command. It uses only the library's public API.

mod archive;
mod args;
mod backup;
mod bench;
mod checkpoint;
mod commit;
mod crew;
mod failure;
mod findings;
mod identify;
mod inspect;
mod output;
mod stress;
mod text;
mod values;

use std::process::ExitCode;

use clap::Parser;

use args::{Cli, Command};
use failure::{Failure, Result, Status};
use output::Format;

fn main() -> ExitCode {
    let status = match Cli::try_parse() {
        Ok(cli) => {
            let format = if cli.json { Format::Json } else { Format::Text };
            run(cli.command, format).unwrap_or_else(|failure| format.fail(&failure))
        }
        Err(error) => explain_usage(&error),
    };
    ExitCode::from(status as u8)
}

fn run(command: Command, format: Format) -> Result<Status> {
    match command {
        Command::Bench(args) => format.show(&bench::run(&args)?),
        Command::Inspect(args) => format.show(&inspect::run(&args)?),
        Command::Checkpoint(args) => format.show(&checkpoint::run(&args)?),
        Command::Backup(args) => format.show(&backup::run(&args)?),
        Command::Archive(args) => archive::ship::run(&args, format),
        Command::Restore(args) => archive::restore::run(&args, format),
        Command::Verify(args) => format.show(&archive::verify::run(&args)?),
        Command::Stress(args) => stress::run(&args, format),
    }
}

/// Prints the help or the version, or what is wrong with the arguments.
fn explain_usage(error: &clap::Error) -> Status {
    drop(error.print());
    if !error.use_stderr() {
        return Status::Good;
    }
    // Parsing failed, so the flag has to be found by hand.
    if std::env::args_os().take_while(|arg| arg != "--").any(|arg| arg == "--json") {
        let text = error.to_string();
        let cause = text.trim_start_matches("error: ").lines().take_while(|line| !line.is_empty());
        drop(output::json(&Failure::error(cause.map(str::trim).collect::<Vec<_>>().join(" "))));
    }
    Status::Error
}
