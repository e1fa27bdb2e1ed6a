//! What nodes send each other. An input is tried as a stream, as a frame, and as the message in a frame.

use anabranch_storage::Batch;
use bytes::Bytes;
use fastrand::Rng;
use futures_util::FutureExt;
use openraft::raft::AppendEntriesRequest;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::allocations::{allowance, within};
use super::{batch, pick};
use crate::cluster::messages::{Hello, PeerReply, PeerRequest, Welcome};
use crate::cluster::wire::{self, Frame};
use crate::net::frames::FrameReader;
use crate::partition::replication::RaftRequest;

pub fn check(input: &[u8]) -> bool {
    let mut reader = FrameReader::new(input);
    while within(allowance(input), || reader.expect(wire::MAX_HELLO_BYTES).now_or_never().unwrap().is_ok()) {}
    let wrapped = [&[0; 8][..], &(input.len() as u32).to_be_bytes(), input].concat();
    check_frame(Bytes::copy_from_slice(input)) | check_frame(wrapped.into())
}

/// serde reserves room for the entries that a map claims, but for about a MiB of them at most. Maps may be nested.
fn parse_allowance(frame: &[u8]) -> usize {
    allowance(frame) + (8 << 20)
}

fn check_frame(frame: Bytes) -> bool {
    let request = round_trip::<PeerRequest>(&frame).map(|(mut request, batches)| {
        if let Some(slot) = request.batches() {
            *slot = batches;
        }
        // These go on to parse the notes and the state within.
        within(2 * parse_allowance(&frame), || match request {
            PeerRequest::Raft(_, RaftRequest::Append(append)) => drop(AppendEntriesRequest::from(append)),
            PeerRequest::Raft(_, RaftRequest::Snapshot { snapshot, .. }) => drop(snapshot.into_raft()),
            _ => {}
        });
    });
    request.is_some()
        | round_trip::<PeerReply>(&frame).is_some()
        | round_trip::<Hello>(&frame).is_some()
        | round_trip::<Welcome>(&frame).is_some()
}

/// A frame parses in little memory, and what it says comes through the writer and the reader unchanged.
fn round_trip<T: Serialize + DeserializeOwned>(frame: &Bytes) -> Option<(T, Vec<Batch>)> {
    let (call, message, batches) = within(parse_allowance(frame), || wire::parse::<T>(frame.clone()).ok())?;
    let written = sent(call, &message, &batches);
    let (same_call, same_message, same_batches) = wire::parse::<T>(written.clone()).unwrap();
    assert_eq!((same_call, &same_batches), (call, &batches));
    assert_eq!(sent(call, &same_message, &batches), written);
    Some((message, batches))
}

/// The frame as the other node's reader hands it on.
fn sent(call: u64, message: &impl Serialize, batches: &[Batch]) -> Bytes {
    let mut stream = Vec::new();
    wire::write(&mut stream, &[Frame::new(call, message, batches)]).now_or_never().unwrap().unwrap();
    let frame = FrameReader::new(&stream[..]).expect(wire::MAX_FRAME_BYTES).now_or_never().unwrap().unwrap();
    assert_eq!(4 + frame.len(), stream.len());
    frame
}

pub fn seed(rng: &mut Rng) -> Vec<u8> {
    match rng.u8(..32) {
        0 => seed_of::<Hello>(rng),
        1 => seed_of::<Welcome>(rng),
        2..12 => seed_of::<PeerReply>(rng),
        _ => seed_of::<PeerRequest>(rng),
    }
}

/// Adds small bytes until they parse, and backs up where they cannot. A new kind of message needs no code here.
fn seed_of<T: Serialize + DeserializeOwned>(rng: &mut Rng) -> Vec<u8> {
    const MAX_BYTES: usize = 300;
    let mut bytes = vec![rng.u8(..32)];
    let message = loop {
        match postcard::from_bytes::<T>(&bytes) {
            Ok(message) => break message,
            Err(postcard::Error::DeserializeUnexpectedEnd) if bytes.len() < MAX_BYTES => {}
            Err(_) if bytes.len() >= MAX_BYTES => bytes.clear(),
            // The fault may be a length that lies well behind.
            Err(_) => bytes.truncate(bytes.len().saturating_sub(pick(rng, &[1, 1, 2, 3, 4, 8, 17, 32]))),
        }
        // 16 is the length of a UUID.
        let any = rng.u8(..24);
        bytes.push(pick(rng, &[0, 1, 1, 2, 16, any]));
    };
    if rng.u8(..8) > 0 {
        return bytes;
    }
    let batches: Vec<_> = (0..rng.u8(..3)).map(|_| Batch::from_stored(batch::seed(rng).into()).unwrap()).collect();
    sent(rng.u64(..), &message, &batches).into()
}
