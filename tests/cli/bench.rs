use std::io::Read;
use std::process::{Command, Stdio};

use serde_json::json;
use walfold::storage::OsStorage;

use crate::common::eventually;
use crate::folder::{Folder, Running};

#[test]
fn each_policy_is_compared_with_one_sync_a_commit() {
    let folder = Folder::new();
    folder.write("bench.db", "the user's own");
    for gather in ["off", "immediate", "window", "adaptive"] {
        let ran = folder.look(&format!("bench --threads 1,3 --seconds 0.02 --gather {gather} --json"));
        let report = ran.exits(0).has(json!({"gather": gather, "seconds": 0.02}));
        let results = report["results"].as_array().unwrap();
        assert_eq!(results.iter().map(|result| &result["threads"]).collect::<Vec<_>>(), [1, 3]);
        for result in results {
            assert_eq!(result["sync_each"]["syncs"], result["sync_each"]["commits"]);
            let figure = |key: &str| result["walfold"][key].as_f64().unwrap();
            assert!([1.0, figure("syncs"), figure("commits")].is_sorted());
            assert!(["p50_us", "p95_us", "p99_us", "p999_us", "max_us"].map(figure).is_sorted());
            assert!(figure("p50_us") > 0.0 && result["walfold"].get("profile").is_none());
        }
    }
}

#[test]
fn the_chart_fits_a_terminal_and_a_pipe_gets_no_progress() {
    let folder = Folder::new();
    let ran = folder.look("bench --threads 2 --seconds 20ms --profile").exits(0);
    let ran = ran.says("sync each").says("████").says("verified").says("group size").says("wake reason");
    let ran = ran.says("serialize");
    // The first line has the folder's name.
    assert!(ran.stdout.lines().skip(1).all(|line| line.chars().count() <= 80), "{}", ran.stdout);
    let warns = OsStorage::is_in_memory(&folder.path(".")).unwrap();
    assert_eq!(ran.stderr.lines().count(), usize::from(warns), "{}", ran.stderr);
}

#[test]
fn a_profile_times_every_commit() {
    let report = Folder::new().look("bench --threads 2 --seconds 0.02 --profile --json").exits(0).json();
    let run = &report["results"][0]["walfold"];
    assert_eq!(run["profile"]["phases"]["commit"]["count"], run["commits"].as_u64().unwrap());
}

#[test]
#[cfg(target_os = "linux")]
fn a_folder_in_memory_gets_a_warning() {
    let ran = Folder::new().run("bench /dev/shm --threads 1 --seconds 0.001 --json");
    ran.exits(0).complains("tmpfs").has(json!({"in_memory": true}));
}

#[test]
fn an_interrupted_run_cleans_up() {
    for signal in ["INT", "TERM"] {
        let folder = Folder::new();
        let mut command = folder.command("bench --threads 2 --seconds 600");
        let Running(child) = &mut Running(command.stderr(Stdio::piped()).spawn().unwrap());
        eventually("a scratch folder", || !folder.files().is_empty());
        let kill = format!("kill -{signal} {}", child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
        eventually("the end of the run", || child.try_wait().unwrap().is_some());

        assert_eq!(child.wait().unwrap().code(), Some(2));
        let mut stderr = String::new();
        child.stderr.take().unwrap().read_to_string(&mut stderr).unwrap();
        assert!(stderr.contains("interrupted"), "{stderr}");
        assert!(folder.files().is_empty());
    }
}
