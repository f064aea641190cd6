//! The forms that a list of acknowledgements comes in.

use std::fs::File;

use serde_json::json;

use crate::folder::Ran;
use crate::verify::settled;

#[test]
fn every_form_of_the_list_is_read_in_full() {
    let folder = settled();
    for form in [
        "0 5\n1 N\n",
        "0 5\n1 N",
        "0 5\r\n1 N\r\n",
        "\u{feff}0 5\n\u{feff}1 N\n",
        "\n 0  5 \n\n1\tN\n\n",
        "1 N\n1 2\n",
        "0 5\n1 N\n1",
        "0 5\n1 N\n1 ",
        "0 5\n1 N\n{\"writer\":1,\"cou",
        "0 5\n1 N\n1\0\0\0",
        "0 5\n{\"error\":\"no space\"}\n{\"writer\":1,\"counter\":N}\n",
    ] {
        // 9 is stored, so 10 fails only if its line was read.
        for (counter, code) in [("9", 0), ("10", 1)] {
            folder.write("acks", form.replace('N', counter));
            folder.run("stress s.db --verify acks --json").exits(code).has(json!({"acknowledged": 2}));
        }
    }
}

#[test]
fn anything_else_is_an_error_that_names_its_line() {
    let folder = settled();
    let endless = "0".repeat(2 << 20);
    for rest in
        ["hello\n", "hello", "1\n0 5\n", "0 5 5\n", "0 -1\n", "0,5\n", "{}\n", "{}", "0 1e3\n", &endless]
    {
        folder.write("acks", format!("0 5\n\n{rest}"));
        folder.run("stress s.db --verify acks").exits(2).complains("acks, line 3");
    }
    folder.write("acks", b"\xff\xfe0\0 \x005\0\n\0");
    folder.run("stress s.db --verify acks").exits(2).complains("UTF-16");
}

#[test]
fn text_and_json_runs_can_share_a_list() {
    let folder = settled();
    for format in ["--json", "", "--json"] {
        let mut command = folder.command(&format!("stress s.db --threads 2 --seconds 0.02 {format}"));
        let acks = folder.append_to("acks");
        assert!(command.stderr(acks.try_clone().unwrap()).stdout(acks).status().unwrap().success());
    }
    let lines = folder.read("acks").iter().filter(|byte| **byte == b'\n').count();
    let mut command = folder.command("stress s.db --verify - --json");
    let ran = Ran::from(command.stdin(File::open(folder.path("acks")).unwrap()).output().unwrap());
    ran.exits(0).has(json!({"acknowledged": lines - 2}));
}

#[test]
#[cfg(target_os = "linux")]
fn a_run_does_not_continue_the_line_that_a_kill_cut() {
    let folder = settled();
    for cut in ["1", "1 ", "1 9", "{\"wri", "1\0\0"] {
        folder.write("acks", format!("0 5\n{cut}"));
        let mut command = folder.command("stress s.db --threads 1 --seconds 0.001");
        assert!(command.stdout(folder.append_to("acks")).status().unwrap().success());
        folder.run("stress s.db --verify acks").exits(0);
    }
}
