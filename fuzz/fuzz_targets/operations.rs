//! Operations, faults and crashes against the crash explorer's model.
#![no_main]

use libfuzzer_sys::fuzz_target;
use walfold_fuzz::model::{Setup, run};

// Two bytes choose the setup, and three each step, so that a mutation changes one step and keeps
// the others.
fuzz_target!(|input: &[u8]| {
    let Some((seed, steps)) = input.split_first_chunk() else { return };
    let setup = Setup { audit_one_in: 32, ..Setup::new(u16::from_le_bytes(*seed).into()) };
    let steps = steps.as_chunks().0.iter().take(48);
    run(setup, steps.map(|&[choice, low, high]| (choice, u16::from_le_bytes([low, high]).into())));
});
