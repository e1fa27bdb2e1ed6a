//! Replicas that are brought up from a compacted leader. Node 1 is the one that falls behind, and the preferred leader,
//! so that it ends up serving the reads that judge it.

use std::collections::BTreeSet;

use compat_tests::{Cluster, wait_until};
use kafka_protocol::messages::OffsetForLeaderEpochRequest;
use kafka_protocol::messages::offset_for_leader_epoch_request::{OffsetForLeaderPartition, OffsetForLeaderTopic};

use super::transactions::{Writer, await_end};
use super::*;

fn three_nodes() -> Cluster {
    let mut cluster = Cluster::start(3, &options());
    create_on(cluster.node(1), TOPIC, &[&[1, 2, 3]], &eager(&[NO_TOMBSTONES]));
    cluster
}

/// The epoch and end offset that the leader gives for each epoch up to `last`.
fn epoch_ends(node: &Broker, last: i32) -> Vec<(i32, i64)> {
    let ask = |epoch| {
        let partition = OffsetForLeaderPartition::default().with_current_leader_epoch(-1).with_leader_epoch(epoch);
        let topic = OffsetForLeaderTopic::default().with_topic(text(TOPIC)).with_partitions(vec![partition]);
        let request = OffsetForLeaderEpochRequest::default().with_topics(vec![topic]);
        ask_leader(node, TOPIC, 0, |leader| {
            let reply = only(only(leader.call(3, &request).topics).partitions);
            (reply.error_code, (reply.leader_epoch, reply.end_offset))
        })
    };
    (1..=last).map(ask).collect()
}

#[test]
fn a_replica_that_missed_a_delete_and_an_abort_shows_neither_record_once_it_leads() {
    let mut cluster = three_nodes();
    let first = batch("kept=1 deleted=secret").by(cluster.node(2).client().new_producer());
    let resend = |node: &Broker| {
        ask_leader(node, TOPIC, 0, |leader| {
            let reply = leader.try_produce(TOPIC, 0, first.encode());
            (reply.error_code, reply.base_offset)
        })
    };
    assert_eq!(resend(cluster.node(2)), 0);
    let first_epoch = ask_leader(cluster.node(2), TOPIC, 0, |leader| {
        let data = leader.fetch(TOPIC, 0, 0);
        (data.error_code, batches(&data).first().map(|batch| batch.leader_epoch))
    });
    let fenced = Writer::new(cluster.node(2), "writer");
    fenced.begin("kept=aborted");
    wait_until("node 1 to have the records", || has_on_disk(cluster.node(1), TOPIC, 0, "aborted"));
    cluster.node(1).kill();

    let writer = Writer::new(cluster.node(2), "writer");
    await_end(cluster.node(2), 0, 4);
    write(cluster.node(2), TOPIC, 0, batch("deleted"));
    writer.begin("late=1").commit();
    let expected = "0:kept=1 5:late=1 6:commit";
    await_stored(cluster.node(2), 0, expected);
    for id in [2, 3] {
        wait_until("followers to compact too", || !has_on_disk(cluster.node(id), TOPIC, 0, "deleted"));
    }
    let ends = epoch_ends(cluster.node(2), first_epoch.unwrap());

    cluster.node(1).restart();
    await_leading(cluster.node(1), TOPIC);
    let node = cluster.node(1);
    assert_eq!(shown(&stored(node, 0)), expected);
    assert_eq!(shown(&consumed(node, 0, Offset::Beginning)), "0:kept=1 5:late=1");
    assert!(!has_on_disk(node, TOPIC, 0, "secret"));
    assert_eq!(Some(batches(&node.client().fetch(TOPIC, 0, 0))[0].leader_epoch), first_epoch);
    assert_eq!((epoch_ends(node, first_epoch.unwrap()), resend(node)), (ends, 0));
    writer.begin("late=2").commit();
    await_stored(node, 0, "0:kept=1 7:late=2 8:commit");
}

#[test]
fn a_wiped_or_damaged_replica_is_rebuilt_from_a_compacted_leader_also_after_dying_midway() {
    let mut cluster = three_nodes();
    // More than one part of a copy, and batches of all ages.
    let value = |round: usize| format!("{round}{}", "x".repeat(50_000));
    for round in 0..8 {
        let words: Vec<_> = (round * 5..round * 5 + 10).map(|key| format!("k{key}={}", value(round))).collect();
        write(cluster.node(2), TOPIC, 0, batch(&words.join(" ")));
    }
    let expected = wait_for("compaction", || {
        Some(stored(cluster.node(2), 0)).filter(|rows| rows.len() == 45).ok_or(String::new())
    });
    for id in [2, 3] {
        wait_until("followers to compact", || data_on_disk(cluster.node(id), TOPIC, 0).concat().len() < 46 * 50_000);
    }
    let dir = log_dir(cluster.node(1), TOPIC, 0);
    cluster.node(1).kill();
    fs::remove_dir_all(&dir).unwrap();
    cluster.node(1).set_hooks(&["patient-peers", "copy-after-first-part"]);
    cluster.node(1).launch();
    assert!(!cluster.node(1).wait_for_exit().success());
    cluster.node(1).set_hooks(&["patient-peers"]);
    cluster.node(1).restart();
    await_leading(cluster.node(1), TOPIC);
    assert!(stored(cluster.node(1), 0) == expected);

    cluster.node(1).stop();
    for path in fs::read_dir(&dir).unwrap().map(|entry| entry.unwrap().path()) {
        let mut bytes = fs::read(&path).unwrap();
        if let Some(byte) = bytes.get_mut(40_000) {
            *byte ^= 1;
            fs::write(path, bytes).unwrap();
        }
    }
    cluster.node(1).restart();
    let damaged = cluster.node(1).data_dir().join("damaged");
    wait_until("the damaged files to be set aside", || damaged.exists());
    await_leading(cluster.node(1), TOPIC);
    assert!(consumed(cluster.node(1), 0, Offset::Beginning) == expected);
}

#[test]
#[ignore = "slow: scripts/test-long runs it"]
fn every_replica_ends_with_the_same_table_after_nodes_are_killed_in_turn() {
    let (mut cluster, mut random) = (three_nodes(), fastrand::Rng::with_seed(11));
    write(cluster.node(1), TOPIC, 0, batch("first=v"));
    // One that dies before it has heard of the log cannot know that it has lost nothing, and would not vote.
    wait_until("every replica to have begun", || cluster.nodes.iter().all(|node| has_on_disk(node, TOPIC, 0, "first")));
    let mut written: Vec<Row> = vec![(0, "first".to_owned(), Some("v".to_owned()))];
    for (round, victim) in [1, 2, 3, 1].into_iter().enumerate() {
        let witness = victim % 3 + 1;

        cluster.node(victim).kill();
        for nth in 0..12 {
            if nth == 8 {
                cluster.node(victim).launch();
            }
            let word = |_| {
                format!(
                    "k{}{}",
                    random.u8(..60),
                    if random.bool() { String::new() } else { format!("=v{round}.{nth}.") }
                )
            };
            let batch = batch(&(0..6).map(word).collect::<Vec<_>>().join(" "));
            for each in &batch.records {
                written.push((written.len() as i64, each.key_text(), each.value.as_ref().map(|_| each.value_text())));
            }
            write(cluster.node(witness), TOPIC, 0, batch);
            if nth == 7 {
                await_stored(cluster.node(witness), 0, &shown(&live(&written)));
            }
        }
        cluster.node(victim).wait_until_ready();
        // An entry behind its snapshot shows that it has installed that, and can vote.
        let last = format!("last{round}");
        write(cluster.node(witness), TOPIC, 0, batch(&format!("{last}=v")));
        written.push((written.len() as i64, last.clone(), Some("v".to_owned())));
        wait_until("the victim to catch up", || has_on_disk(cluster.node(victim), TOPIC, 0, &last));
        wait_until("the victim to be in sync", || {
            only(cluster.node(witness).client().topic_metadata(TOPIC).partitions).isr_nodes.len() == 3
        });
    }
    // Keys and values lie side by side in the files, but for the byte of the value's length.
    let on_disk = |(_, key, value): &Row| {
        value.as_ref().map(|value| format!("{key}{}{value}", char::from(2 * value.len() as u8)))
    };
    let expected: BTreeSet<String> = live(&written).iter().filter_map(on_disk).collect();
    for node in &cluster.nodes {
        wait_for("the replica to hold the live values alone", || {
            let files = String::from_utf8_lossy(&data_on_disk(node, TOPIC, 0).concat()).into_owned();
            let found: BTreeSet<String> =
                written.iter().filter_map(on_disk).filter(|each| files.contains(each)).collect();
            if found == expected { Ok(()) } else { Err(format!("{:?}", found.symmetric_difference(&expected))) }
        });
    }
}
