//! Small files and the real disk.

use std::io::{self, IoSlice};

use anabranch_storage::{Disk, LossyDisk, RealDisk, StorageError, small_file};

use crate::support::*;

#[test]
fn a_small_file_reads_back_and_any_change_to_it_is_damage() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("vote");
    assert_eq!(small_file::read(&RealDisk, &path).unwrap(), None);
    small_file::write(&RealDisk, &path, b"a longer payload").unwrap();
    small_file::write(&RealDisk, &path, b"payload").unwrap();
    assert_eq!(small_file::read(&RealDisk, &path).unwrap().unwrap(), "payload");

    let good = std::fs::read(&path).unwrap();
    let flipped = (0..good.len()).map(|at| [&good[..at], &[good[at] ^ 4], &good[at + 1..]].concat());
    let cut = (0..good.len()).map(|len| good[..len].to_vec());
    for bad in flipped.chain(cut).chain([[&good[..], &[0]].concat()]) {
        std::fs::write(&path, bad).unwrap();
        let error = small_file::read(&RealDisk, &path).unwrap_err();
        assert!(matches!(error, StorageError::Damaged { .. }), "{error}");
        assert!(io::Error::from(error).to_string().contains(path.to_str().unwrap()));
    }
}

#[test]
fn a_crash_at_any_step_leaves_the_old_or_the_new_small_file() {
    for steps in 0.. {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("vote");
        let disk = LossyDisk::open(dir.path()).unwrap();
        small_file::write(&disk, &path, b"old").unwrap();
        disk.fail_after(Some(steps));
        let finished = small_file::write(&disk, &path, b"new").is_ok();
        let found = small_file::read(&LossyDisk::open(dir.path()).unwrap(), &path).unwrap().unwrap();
        assert_eq!(found, if finished { "new" } else { "old" });
        if finished {
            break;
        }
    }
}

#[test]
fn a_write_may_have_more_parts_than_one_system_call_takes() {
    let dir = tempfile::tempdir().unwrap();
    let nested = dir.path().join("a/b/c");
    RealDisk.create_dir(&nested).unwrap();
    RealDisk.create_dir(&nested).unwrap();
    let file = RealDisk.create(&nested.join("file")).unwrap();
    let bytes = noise(&mut fastrand::Rng::with_seed(1), 9000);
    let mut parts: Vec<_> = bytes.chunks(3).flat_map(|part| [IoSlice::new(part), IoSlice::new(&[])]).collect();
    file.write_all_at(&mut parts, 5).unwrap();
    assert_eq!(file.read_vec_at(5, 9000).unwrap(), bytes);
    assert_eq!(file.read_vec_at(6, 9000).unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    RealDisk.remove_dir_all(&dir.path().join("a")).unwrap();
    RealDisk.remove_dir_all(&nested).unwrap();
    assert!(RealDisk.list(dir.path()).unwrap().is_empty());
}
