//! The log of events, packed into small numbered chunks.

use serde::{Deserialize, Serialize};
use tailwatch_monitor::book::Event;

use crate::disk::{Disk, WriteBatch};
use crate::error::StoreError;

const PREFIX: &[u8] = b"log/";
/// Larger values make sled's file grow without bound.
const CHUNK_BYTES: usize = 4000;
/// Chunks that a compaction has replaced are removed this many a commit.
const TRIM_CHUNKS: u64 = 256;

/// The chunks from `first` up to `next` hold the book. Those from `oldest` up to `first` wait to be removed.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct LogExtent {
    pub oldest: u64,
    pub first: u64,
    pub next: u64,
}

fn key(chunk: u64) -> Vec<u8> {
    [PREFIX, &chunk.to_be_bytes()].concat()
}

impl LogExtent {
    /// Each event comes with the second at which it was received.
    pub fn append<'a>(&mut self, batch: &mut WriteBatch, events: impl Iterator<Item = (&'a Event, i64)>) {
        let mut chunk = Vec::new();
        let mut put = |chunk: Vec<u8>| {
            batch.put(&key(self.next), chunk);
            self.next += 1;
        };
        for entry in events {
            let held = chunk.len();
            chunk.reserve((CHUNK_BYTES + 256).saturating_sub(held));
            chunk = postcard::to_extend(&entry, chunk).expect("events hold only what postcard can write");
            if chunk.len() > CHUNK_BYTES && held > 0 {
                let rest = chunk.split_off(held);
                put(std::mem::replace(&mut chunk, rest));
            }
        }
        if !chunk.is_empty() {
            put(chunk);
        }
    }

    pub fn trim(&mut self, batch: &mut WriteBatch) {
        let end = self.first.min(self.oldest + TRIM_CHUNKS);
        for chunk in self.oldest..end {
            batch.remove(&key(chunk));
        }
        self.oldest = end;
    }

    /// Hands over every event, a chunk at a time. Chunks are read and decoded on a second thread.
    pub fn read(&self, disk: &Disk, mut each: impl FnMut(&[(Event, i64)])) -> Result<(), StoreError> {
        let (sender, receiver) = crossbeam_channel::bounded(256);
        std::thread::scope(|scope| {
            let reader = scope.spawn(move || {
                let mut expected = self.oldest;
                for entry in disk.scan(PREFIX) {
                    let (found, bytes) = entry?;
                    if found != key(expected) {
                        break;
                    }
                    if expected >= self.first {
                        let _ = sender.send(
                            decode(&bytes)
                                .map_err(|error| disk.damaged(format!("log chunk {expected}: {error}")))?,
                        );
                    }
                    expected += 1;
                }
                if expected == self.next {
                    Ok(())
                } else {
                    Err(disk.damaged(format!("the log breaks at chunk {expected} of {}", self.next)))
                }
            });
            for events in receiver {
                each(&events);
            }
            reader.join().unwrap_or_else(|_| Err(disk.damaged("the log cannot be read")))
        })
    }
}

fn decode(mut bytes: &[u8]) -> Result<Vec<(Event, i64)>, String> {
    let mut events = Vec::with_capacity(bytes.len() / 48);
    while !bytes.is_empty() {
        let ((event, received_s), rest): ((Event, i64), _) =
            postcard::take_from_bytes(bytes).map_err(|error| error.to_string())?;
        if !event.is_in_range() {
            return Err(format!("event {:?} has a value out of range", event.stamp.id));
        }
        events.push((event, received_s));
        bytes = rest;
    }
    Ok(events)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tailwatch_monitor::book::Book;
    use tailwatch_monitor::machine::MonitorSetup;
    use tailwatch_synthetic::Bank;
    use tailwatch_testing::{EXAMPLE, setup};

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        /// Damage that slipped past the checksum is refused, or at least gives a book.
        #[test]
        fn a_mutated_chunk_never_panics(edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6)) {
            static SAMPLE: std::sync::LazyLock<(MonitorSetup, Vec<u8>)> = std::sync::LazyLock::new(|| {
                let setup = setup(EXAMPLE);
                let mut bank = Bank::new(setup.model.catalog.clone(), 4, 1, false, jiff::Timestamp::UNIX_EPOCH);
                let mut wire: Vec<_> = bank.book().collect();
                wire.extend((0..20).map(|_| bank.next_change()));
                let events = wire.into_iter().map(|change| tailwatch_monitor::book::decode(&bank.stamp(change, jiff::Timestamp::UNIX_EPOCH).to_json(), &Default::default(), jiff::Timestamp::UNIX_EPOCH).unwrap());
                let bytes = events.fold(Vec::new(), |bytes, event| postcard::to_extend(&(event, 0i64), bytes).unwrap());
                (setup, bytes)
            });
            let (catalog, mut bytes) = (&SAMPLE.0.model.catalog, SAMPLE.1.clone());
            prop_assert_eq!(decode(&bytes).unwrap().len(), 24);
            for (place, byte) in edits {
                *place.get_mut(&mut bytes) = byte;
            }
            let mut book = Book::new(catalog.clone(), jiff::Timestamp::UNIX_EPOCH);
            for (event, _) in decode(&bytes).unwrap_or_default() {
                book.absorb(&event, event.stamp.clone().into(), 0);
            }
            book.derive(catalog.clone(), jiff::Timestamp::UNIX_EPOCH);
            prop_assert!(book.view().totals.portfolio.expected_loss <= book.view().totals.portfolio.exposure);
        }
    }
}
