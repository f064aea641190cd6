//! What all commands share.

use crate::folder::{Folder, Ran};

#[test]
fn help_and_version_are_no_errors() {
    let folder = Folder::new();
    folder.look("--version").exits(0).says(env!("CARGO_PKG_VERSION"));
    for command in ["bench", "inspect", "checkpoint", "stress"] {
        folder.look("--help").exits(0).says(command);
        folder.look(&format!("{command} --help")).exits(0).says("--json");
    }
    folder.look("").exits(2).complains("Usage");
}

#[test]
fn absurd_arguments_are_named_in_text_and_json_and_create_nothing() {
    let folder = Folder::new();
    folder.write("file", "text");
    for (args, cause) in [
        ("fold", "fold"),
        ("bench --threads 0", "from 1 to"),
        ("bench --threads 1,,4", "from 1 to"),
        ("bench --threads 99999999999", "from 1 to"),
        ("bench --seconds NaN", "above zero"),
        ("bench --seconds inf", "above zero"),
        ("bench --seconds 1e300", "above zero"),
        ("bench --seconds -1", "above zero"),
        ("bench --seconds 0", "above zero"),
        ("bench --gather eager", "adaptive"),
        ("bench absent", "absent"),
        ("bench file", "not a directory"),
        ("inspect", "<PATH>"),
        ("inspect absent", "no such file"),
        ("inspect .", "directory"),
        ("checkpoint absent", "no such file"),
        ("checkpoint .", "directory"),
        ("stress s.db", "--threads"),
        ("stress s.db --threads 0 --seconds 1", "from 1 to"),
        ("stress s.db --threads 1 --seconds 1 --checkpoint-bytes 0", "64MiB"),
        ("stress s.db --threads 1 --seconds 1 --checkpoint-bytes lots", "64MiB"),
        ("stress absent/s.db --threads 1 --seconds 1", "absent/s.db"),
        ("stress s.db --threads 1 --verify file", "cannot be used with"),
        ("stress s.db --verify absent", "absent"),
    ] {
        assert_eq!(folder.look(args).exits(2).complains(cause).stdout, "");
        let json = folder.look(&format!("{args} --json")).exits(2).json();
        assert!(json["error"].as_str().unwrap().contains(cause), "{json}");
        assert_eq!(json["kind"], "error");
    }
}

#[test]
fn a_closed_pipe_is_silent_and_keeps_the_exit_status() {
    let folder = Folder::with_log(3);
    folder.patch("app.db-wal", 100, b"damage");
    for (args, code) in [
        ("--help", 0),
        ("inspect app.db --frames", 1),
        ("inspect app.db --frames --json", 1),
        ("stress s.db --threads 2 --seconds 1e18", 0),
    ] {
        // With its reading end dropped.
        let pipe = std::io::pipe().unwrap().1;
        let ran = Ran::from(folder.command(args).stdout(pipe).output().unwrap());
        assert_eq!(ran.exits(code).stderr, "");
    }
}

#[test]
fn a_database_that_is_open_elsewhere_can_be_inspected_but_not_written() {
    let folder = Folder::stressed();
    let _held = folder.open("s.db");
    folder.look("inspect s.db").exits(0);
    for args in ["checkpoint s.db", "stress s.db --threads 1 --seconds 1", "stress s.db --verify acks"] {
        folder.look(args).exits(2).complains("locked");
    }
}
