//! The checker finds each kind of violation, and none in a faithful history.

use super::Violation::*;
use super::*;

fn seen(key: &str, number: u64, partition: i32, offset: i64) -> Seen {
    Seen { id: RecordId { key: key.to_owned(), number }, place: Place { partition, offset } }
}

/// Key `z` moves from partition 0 to its child.
fn stored() -> Vec<Seen> {
    vec![seen("a", 0, 0, 0), seen("z", 1, 0, 1), seen("a", 3, 0, 2), seen("z", 2, 1, 0), seen("z", 4, 1, 1)]
}

fn written() -> Written {
    Written { acknowledged: stored().into_iter().map(|seen| (seen.id, None)).collect(), failed: Vec::new() }
}

#[test]
fn a_faithful_history_is_clean_however_its_keys_interleave() {
    assert_eq!(check_stored(&written(), &stored()), []);
    assert_eq!(check_handled(&stored(), &[1, 3, 0, 4, 2].map(|index| stored()[index].clone())), []);
}

#[test]
fn any_missing_record_is_lost() {
    for index in 0..stored().len() {
        let mut found = stored();
        let lost = [Lost(found.remove(index).id)];
        assert_eq!(check_stored(&written(), &found), lost);
        assert_eq!(check_handled(&stored(), &found), lost);
    }
}

#[test]
fn a_second_copy_is_reported_as_that_and_nothing_else() {
    let copy = seen("z", 1, 1, 2);
    let found = [stored(), vec![copy.clone()]].concat();
    assert_eq!(check_stored(&written(), &found), [Twice(copy.clone())]);
    assert_eq!(check_handled(&stored(), &found), [Twice(copy)]);
}

#[test]
fn a_record_away_from_its_known_place_has_moved() {
    let expected = Place { partition: 1, offset: 1 };
    let mut written = written();
    written.acknowledged[4].1 = Some(expected);
    for elsewhere in [seen("z", 4, 1, 2), seen("z", 4, 2, 1)] {
        let found = [&stored()[..4], std::slice::from_ref(&elsewhere)].concat();
        let moved = [Moved { seen: elsewhere, expected }];
        assert_eq!(check_stored(&written, &found), moved);
        assert_eq!(check_handled(&stored(), &found), moved);
    }
}

#[test]
fn a_child_before_its_parent_is_out_of_order() {
    let handled = [0, 3, 4, 1, 2].map(|index| stored()[index].clone());
    assert_eq!(
        check_handled(&stored(), &handled),
        [OutOfOrder { seen: seen("z", 1, 0, 1), behind: seen("z", 4, 1, 1) }]
    );
}

#[test]
fn every_record_that_was_overtaken_is_out_of_order() {
    let found = [seen("a", 0, 0, 0), seen("a", 3, 0, 1), seen("z", 4, 0, 2), seen("z", 1, 0, 3), seen("z", 2, 1, 0)];
    let overtaken = [3, 4].map(|index| OutOfOrder { seen: found[index].clone(), behind: found[2].clone() });
    assert_eq!(check_stored(&written(), &found), overtaken);
}

#[test]
fn a_failed_record_may_be_stored_or_not_but_an_unsent_one_may_not() {
    let extra = seen("a", 5, 0, 3);
    let found = [stored(), vec![extra.clone()]].concat();
    assert_eq!(check_stored(&written(), &found), [Unexpected(extra.clone())]);
    let written = Written { failed: vec![(extra.id, "timed out".to_owned())], ..written() };
    assert_eq!(check_stored(&written, &found), []);
    assert_eq!(check_stored(&written, &stored()), []);
}
