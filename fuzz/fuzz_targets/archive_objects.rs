//! Objects that are changed, in their bytes or in their records, and mostly given a good hash again.
//! Nothing may panic, and a restore gives pages that the database once had, or nothing.
#![no_main]

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use arbitrary::Arbitrary;
use futures_lite::future::block_on;
use libfuzzer_sys::fuzz_target;
use twox_hash::XxHash3_64;
use walfold::archive::object_store::memory::InMemory;
use walfold::archive::object_store::{ObjectStore, ObjectStoreExt};
use walfold::archive::{self, Archive, ArchiveOptions, RestorePoint};
use walfold::storage::sim::SimDisk;
use walfold::{Lsn, Options, Wal};

const PAGE: usize = 512;

#[derive(Arbitrary, Debug)]
struct Edit {
    object: u8,
    in_records: bool,
    at: u16,
    removed: u8,
    inserted: Vec<u8>,
    keeps_hash: bool,
}

struct Sample {
    objects: BTreeMap<String, Vec<u8>>,
    states: Vec<Vec<u8>>,
}

static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
    let wal = Wal::open("fuzzed.db", Options::default().storage(SimDisk::new(1)).page_size(PAGE)).unwrap();
    let (store, mut file, mut states, mut archive) =
        (Arc::new(InMemory::new()), Vec::new(), Vec::new(), None);
    for step in 1..=12 {
        let (mut tx, pages) = (wal.begin().unwrap(), if step == 7 { 2 } else { 6 });
        tx.truncate(pages as u32).unwrap();
        file.resize(pages * PAGE, 0);
        for page in 0..if step % 4 == 1 { pages } else { 1 } {
            file[page * PAGE + step * 20] = step as u8;
            tx.write_page(page as u32 + 1, &file[page * PAGE..][..PAGE]).unwrap();
        }
        let lsn = wal.commit(tx.seal().unwrap()).unwrap().lsn();
        states.push(file.clone());
        let options = ArchiveOptions::default().interval(Duration::MAX).max_backlog_bytes(16 << 10);
        let archive = archive.get_or_insert_with(|| Archive::start(&wal, store.clone(), options).unwrap());
        if step % 4 == 1 {
            archive.wait_for_lsn(lsn).unwrap();
        }
    }
    drop(archive);
    let get = |path| block_on(block_on(store.get(path)).unwrap().bytes()).unwrap().to_vec();
    let listed = block_on(store.list_with_delimiter(None)).unwrap().objects;
    Sample {
        objects: listed.iter().map(|object| (object.location.to_string(), get(&object.location))).collect(),
        states,
    }
});

fn splice(bytes: &mut Vec<u8>, edit: &Edit) {
    let at = usize::from(edit.at) % (bytes.len() + 1);
    let removed = if edit.removed < 192 { edit.inserted.len() } else { usize::from(edit.removed - 192) };
    bytes.splice(at..bytes.len().min(at + removed), edit.inserted.iter().copied());
}

/// `None` if an earlier edit has left no records to change.
fn with_other_records(content: &[u8], edit: &Edit) -> Option<Vec<u8>> {
    let field = |at: usize| Some(u32::from_be_bytes(*content.get(at..)?.first_chunk()?) as usize);
    let (head, block) = content.split_at_checked(20 + 8 * field(8)?)?;
    let mut records = lz4_flex::block::decompress(block, 1 << 16).unwrap_or_default();
    splice(&mut records, edit);
    let block = lz4_flex::block::compress(&records);
    let lengths = [records.len(), block.len()].map(|len| (len as u32).to_be_bytes());
    Some([&head[..12], lengths.as_flattened(), &head[20..], &block].concat())
}

fuzz_target!(|input: (Vec<Edit>, Option<u8>)| {
    let (mut objects, store) = (Vec::from_iter(SAMPLE.objects.clone()), Arc::new(InMemory::new()));
    for edit in input.0.iter().take(4) {
        let count = objects.len();
        let bytes = &mut objects[usize::from(edit.object) % count].1;
        let hash = bytes.split_off(bytes.len() - 8);
        match with_other_records(bytes, edit).filter(|_| edit.in_records) {
            Some(changed) => *bytes = changed,
            None => splice(bytes, edit),
        }
        bytes.extend(if edit.keeps_hash { hash } else { XxHash3_64::oneshot(bytes).to_be_bytes().to_vec() });
    }
    for (name, bytes) in objects {
        block_on(store.put(&name.into(), bytes.into())).unwrap();
    }

    let is_sound = archive::verify(store.clone()).is_ok_and(|found| found.damage().is_empty());
    let (dir, point) =
        (tempfile::tempdir().unwrap(), input.1.map(|lsn| RestorePoint::Lsn(Lsn::new(u64::from(lsn % 14)))));
    let path = dir.path().join("copy.db");
    match archive::restore(store, &path, point.unwrap_or(RestorePoint::Latest)) {
        // A forger can state another size, since pages of zeros count for nothing.
        Ok(_) if path.metadata().unwrap().len() > 1 << 20 => {}
        Ok(_) => {
            let trimmed = |file: &[u8]| {
                file[..file.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)].to_vec()
            };
            let restored = trimmed(&std::fs::read(&path).unwrap());
            assert!(SAMPLE.states.iter().any(|state| trimmed(state) == restored));
        }
        Err(error) => assert!(
            !path.exists()
                && (!is_sound || point.is_some() || !matches!(error, walfold::Error::ArchiveDamaged { .. })),
            "{error}"
        ),
    }
});
