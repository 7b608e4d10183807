use std::path::Path;

use super::*;

fn opened(folder: &Path, options: &str) -> Checkpoint {
    let checkpoint = Checkpoint::open("folder", folder).unwrap();
    let fingerprint = Fingerprint {
        options: options.to_owned(),
        ..Fingerprint::default()
    };
    checkpoint.fit(&fingerprint).unwrap();
    checkpoint
}

fn records(log: &mut Log) -> Vec<Vec<u8>> {
    std::iter::from_fn(|| log.read().unwrap()).collect()
}

#[test]
fn a_log_that_is_cut_or_damaged_anywhere_gives_its_first_records_and_goes_on() {
    let folder = tempfile::tempdir().unwrap();
    let checkpoint = opened(folder.path(), "");
    let written = [vec![1; 5], vec![0; 40], vec![3]];
    let mut log = checkpoint.log("stage").unwrap();
    (written.iter()).for_each(|record| log.append(record).unwrap());
    log.finish().unwrap();
    assert!(checkpoint.log("stage").unwrap().is_finished().unwrap());
    let path = folder.path().join("sieve-stage.checkpoint");
    let whole = std::fs::read(&path).unwrap();
    let first_record = whole.iter().position(|&byte| byte == b'\n').unwrap() + 1;
    let cuts = (0..whole.len()).map(|length| whole[..length].to_vec());
    let flips = (first_record..whole.len()).map(|at| {
        let mut bytes = whole.clone();
        bytes[at] ^= 0x80;
        bytes
    });
    for bytes in cuts.chain(flips) {
        std::fs::write(&path, bytes).unwrap();
        let mut log = checkpoint.log("stage").unwrap();
        assert!(!log.is_finished().unwrap());
        let mut expected = records(&mut log);
        assert!(written.starts_with(&expected));
        log.append(&[9]).unwrap();
        expected.push(vec![9]);
        assert_eq!(records(&mut checkpoint.log("stage").unwrap()), expected);
    }
}

#[test]
fn other_options_keep_only_the_vectors_and_the_files_that_are_not_ours() {
    let folder = tempfile::tempdir().unwrap();
    let foreign = folder.path().join("sieve-mine.checkpoint");
    std::fs::write(&foreign, "mine").unwrap();
    let checkpoint = opened(folder.path(), "first");
    checkpoint.note("key", &7).unwrap();
    for name in ["stage", VECTORS] {
        checkpoint.log(name).unwrap().append(&[1]).unwrap();
    }
    assert!(checkpoint.log("mine").is_err());
    drop(checkpoint);
    assert_eq!(opened(folder.path(), "first").noted("key"), Some(7));

    let checkpoint = opened(folder.path(), "second");
    assert_eq!(checkpoint.noted::<i32>("key"), None);
    assert!(records(&mut checkpoint.log("stage").unwrap()).is_empty());
    assert_eq!(records(&mut checkpoint.log(VECTORS).unwrap()), [[1]]);
    assert_eq!(std::fs::read_to_string(foreign).unwrap(), "mine");
}
