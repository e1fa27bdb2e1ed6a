//! What a node has on its disk.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::{fs, io};

use compat_tests::requests::METADATA;
use compat_tests::{Broker, wait_for};
use kafka_protocol::messages::MetadataRequest;

pub fn log_dir(node: &Broker, topic: &str, partition: i32) -> PathBuf {
    node.data_dir().join(format!("logs/{}-{partition}", node.client().topic_metadata(topic).topic_id))
}

fn try_files(dir: &Path, extension: &str) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(dir)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|found| found == extension));
    paths.sort();
    Ok(paths)
}

/// The files of a log with this extension, oldest first.
#[track_caller]
pub fn files(dir: &Path, extension: &str) -> Vec<PathBuf> {
    try_files(dir, extension).expect("list a log's files")
}

/// A replica's data files, oldest first. Waits for its directory, which a follower may have yet to make.
#[track_caller]
pub fn data_files(node: &Broker, topic: &str, partition: i32) -> Vec<PathBuf> {
    wait_for(&format!("the directory of {topic}-{partition}"), || {
        try_files(&log_dir(node, topic, partition), "log").map_err(|error| error.to_string())
    })
}

/// The contents of the [`data_files`]. If compaction replaces one meanwhile, they are listed anew.
#[track_caller]
pub fn data_on_disk(node: &Broker, topic: &str, partition: i32) -> Vec<Vec<u8>> {
    wait_for("a steady list of files", || {
        let contents: io::Result<_> = data_files(node, topic, partition).iter().map(fs::read).collect();
        contents.map_err(|error| error.to_string())
    })
}

#[track_caller]
pub fn has_on_disk(node: &Broker, topic: &str, partition: i32, text: &str) -> bool {
    let has_text = |file: &Vec<u8>| file.windows(text.len()).any(|window| window == text.as_bytes());
    data_on_disk(node, topic, partition).iter().any(has_text)
}

/// Waits until every directory under `logs` belongs to a partition in Metadata or to an internal log.
#[track_caller]
pub fn assert_no_orphans(broker: &Broker) {
    wait_for("the orphan directories to go", || {
        let mut owned = BTreeSet::from(["metadata".to_owned()]);
        for topic in broker.client().call(METADATA, &MetadataRequest::default().with_topics(None)).topics {
            owned.extend(
                topic.partitions.iter().map(|partition| format!("{}-{}", topic.topic_id, partition.partition_index)),
            );
        }
        let entries = fs::read_dir(broker.data_dir().join("logs")).unwrap().map(Result::unwrap);
        let mut orphans: Vec<String> = entries
            .filter(|entry| entry.path().is_dir())
            .map(|entry| entry.file_name().into_string().unwrap())
            .collect();
        orphans.retain(|name| {
            !owned.contains(name) && name.strip_prefix("groups-").is_none_or(|n| n.parse::<u32>().is_err())
        });
        if orphans.is_empty() { Ok(()) } else { Err(format!("{orphans:?}")) }
    });
}
