//! The demo's check: each key's records are numbered from 0, and the group must handle just that sequence.

use std::collections::HashMap;

use anabranch_config::format_key;
use anyhow::ensure;
use parking_lot::Mutex;

#[derive(Debug, Clone, Copy, Default)]
pub struct Counts {
    pub sent: u64,
    pub handled: u64,
}

#[derive(Default)]
pub struct Ledger(Mutex<HashMap<Vec<u8>, Counts>>);

impl Ledger {
    /// The value of the key's next record.
    pub fn send(&self, key: &[u8]) -> String {
        let mut keys = self.0.lock();
        let counts = keys.entry(key.to_vec()).or_default();
        counts.sent += 1;
        (counts.sent - 1).to_string()
    }

    /// Keys that the demo has not written are left alone: they are the visitor's own experiments.
    pub fn handle(&self, key: &[u8], value: &[u8]) -> anyhow::Result<()> {
        let mut keys = self.0.lock();
        let Some(counts) = keys.get_mut(key) else { return Ok(()) };
        ensure!(
            counts.handled < counts.sent && value == counts.handled.to_string().as_bytes(),
            "the check failed: of the key {}, the group got record \"{}\" after it had handled {} of {}",
            format_key(key),
            format_key(value),
            counts.handled,
            counts.sent
        );
        counts.handled += 1;
        Ok(())
    }

    pub fn totals(&self) -> Counts {
        let add = |sum: Counts, key: &Counts| Counts { sent: sum.sent + key.sent, handled: sum.handled + key.handled };
        self.0.lock().values().fold(Counts::default(), add)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_gap_a_repeat_and_a_record_that_was_never_sent_all_fail() {
        for (values, passes) in [("01", true), ("1", false), ("00", false), ("012", false)] {
            let ledger = Ledger::default();
            assert_eq!([ledger.send(b"k"), ledger.send(b"k")], ["0", "1"]);
            ledger.handle(b"another's", b"7").unwrap();
            assert_eq!(values.bytes().all(|value| ledger.handle(b"k", &[value]).is_ok()), passes, "{values}");
        }
    }
}
