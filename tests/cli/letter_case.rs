//! Values typed in capitals.

use serde_json::json;

use crate::folder::Folder;

#[test]
fn a_policy_is_read_in_any_letter_case() {
    let folder = Folder::new();
    for typed in ["OFF", "Immediate", "wInDoW", "ADAPTIVE"] {
        let ran = folder.look(&format!("bench --threads 1 --seconds 0.01 --gather {typed} --json"));
        ran.exits(0).has(json!({"gather": typed.to_lowercase()}));
    }
}

#[test]
fn a_size_is_read_in_any_letter_case() {
    for typed in ["256KIB", "256kib"] {
        Folder::new()
            .run(&format!("stress s.db --threads 1 --seconds 0.01 --checkpoint-bytes {typed}"))
            .exits(0);
    }
}

#[test]
fn a_capital_m_is_not_taken_for_months() {
    // The folder is missing, so that a time that is accepted ends in another error at once.
    Folder::new().look("bench absent --seconds 10M").exits(2).complains("10m");
}
