//! Each target on its seeds and on mutations of them.

use fastrand::Rng;

use super::*;

/// Overwrites or inserts a random byte, or a length or count at the edge of its range.
fn mutate(rng: &mut Rng, input: &mut Vec<u8>) {
    const PATCHES: &[&[u8]] = &[
        &[0],
        &[0x7f],
        &[0xff, 0xff],
        &[0xff, 0xff, 0xff, 0xff],
        &[0x00, 0x0f, 0xff, 0xff],
        &[0x7f, 0xff, 0xff, 0xff],
        &[0xff, 0xff, 0x3f],
        &[0xff, 0xff, 0xff, 0xff, 0x0f],
        &[0x82, 0x80, 0x00],
        &[0x81, 0x80, 0x80, 0x80, 0x80],
        &[0x81, 0x80, 0x80, 0x80, 0x70],
    ];
    let at = rng.usize(..=input.len());
    let random = [rng.u8(..)];
    let patch = if rng.bool() { pick(rng, PATCHES) } else { &random };
    let replaced = pick(rng, &[0, 1, patch.len(), patch.len()]);
    input.splice(at..input.len().min(at + replaced), patch.iter().copied());
}

/// The last case printed is the one that failed.
fn holds(target: &Target, seeds: u64, mutations: usize) {
    let mut refused = 0;
    for number in 0..seeds {
        let rng = &mut Rng::with_seed(number);
        let seed = (target.seed)(rng);
        println!("seed {number}");
        assert!((target.check)(&seed), "a seed is refused: {}", seed.escape_ascii());
        for nth in 0..mutations {
            let mut input = seed.clone();
            (0..rng.u8(1..4)).for_each(|_| mutate(rng, &mut input));
            println!("seed {number}, mutation {nth}");
            refused += usize::from(!(target.check)(&input));
        }
    }
    let total = seeds as usize * mutations;
    assert!((total / 50..total - total / 50).contains(&refused), "{refused} of {total} were refused");
}

#[test]
fn what_the_guard_passes_decodes_in_step_and_in_little_memory() {
    holds(&GUARD, 5000, 10);
}

#[test]
fn a_batch_is_refused_or_reads_the_same_to_all() {
    holds(&BATCH, 300, 20);
}

#[test]
fn a_damaged_log_is_refused_or_gives_only_what_was_written() {
    holds(&SEGMENT, 50, 15);
}

#[test]
fn an_index_with_a_good_checksum_and_any_one_number_wrong_panics_nothing() {
    const SET_VARINT: u8 = 14;
    // Logs whose first file is an index: one of small batches, and one with several marks.
    for (sample, nth) in [2, 6].into_iter().flat_map(|sample| (0..40).map(move |nth| (sample, nth))) {
        for number in [0, 1, 100, -1i8] {
            println!("sample {sample}, number {nth} set to {number}");
            SEGMENT.run(&[sample, SET_VARINT, 0, 0, 0, 0, 0, number as u8, nth]);
        }
    }
}

#[test]
fn a_log_whose_manifest_points_past_all_its_files_is_refused() {
    // Overwrites the manifest's start: `next` is of a later generation, and no segment is kept.
    assert!(!(SEGMENT.check)(&[4, 13, 6, 4, 0, 0x56, 6, 5, 0]));
}

#[test]
fn a_peers_frame_is_refused_or_survives_a_round_trip() {
    holds(&PEER, 600, 10);
    let claims_a_huge_map = [2, 1, 1, 0xff, 0xff, 0xff, 0xff, 0xff, 0x7f];
    PEER.run(&claims_a_huge_map);
}

#[test]
fn a_config_is_refused_in_one_line_or_loads_again_as_printed() {
    holds(&CONFIG, 50, 10);
}

#[test]
fn a_limit_below_its_counterparts_default_loads_again_as_printed() {
    for limit in ["split_policy.max_partition_size", "split_policy.max_write_rate", "max_partitions"] {
        assert!((CONFIG.check)(format!("\0[log.a]\npartitioning_mode = 'dynamic'\n{limit} = 1").as_bytes()));
    }
}

#[test]
fn a_path_cannot_break_an_errors_line() {
    assert!(!(CONFIG.check)(b"\0[log.a]\nguard_keys = \"a\\nb\""));
}

#[test]
fn no_config_input_names_a_file_elsewhere() {
    let utf16 = "k='\u{3000}/a'".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let paths =
        ["k='/a'", "k='../a'", "k://a", "k='1/../../a'", r#"k="\u002Fa""#, r#"k="\u0020/a""#, "k=\\u002\\\n fa"];
    for file in paths.map(str::as_bytes).into_iter().chain([&utf16[..]]) {
        assert!(!config::stays_inside(file), "{}", file.escape_ascii());
    }
    assert!(config::stays_inside(b"listeners=SSL://:9092\nrate=2/minute"));
}
