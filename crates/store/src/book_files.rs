//! The files that hold the book: a snapshot of its facts, and the logs of the events since.
//!
//! Each has a *generation*. The snapshot of a generation has all that came before the log of that generation.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tailwatch_monitor::book::{Event, Facts, FactsLoader};

use crate::blocks::{BlockWriter, ReadFault, read_blocks};
use crate::error::StoreError;

const SNAPSHOT: &str = "book-";
const LOG: &str = "log-";

/// An event, and the second at which it was received.
pub type Received = (Event, i64);

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct BookFile {
    pub generation: u64,
    /// A file can be longer, by what was written and never committed.
    pub bytes: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct BookFiles {
    pub snapshot: Option<BookFile>,
    /// The oldest first. There are several only while a snapshot is being written, or if that was broken off.
    pub logs: Vec<BookFile>,
}

pub fn log_path(folder: &Path, generation: u64) -> PathBuf {
    folder.join(format!("{LOG}{generation}"))
}

fn snapshot_path(folder: &Path, generation: u64) -> PathBuf {
    folder.join(format!("{SNAPSHOT}{generation}"))
}

/// Stored events are checked before they are trusted.
pub fn require_in_range(events: &[Received]) -> Result<(), String> {
    match events.iter().find(|(event, _)| !event.is_in_range()) {
        Some((event, _)) => Err(format!("has the event {:?} with a value out of range", event.stamp.id)),
        None => Ok(()),
    }
}

fn explain(folder: &Path, file: &Path, fault: ReadFault) -> StoreError {
    match fault {
        ReadFault::Io(error) => StoreError::Io(folder.into(), error),
        ReadFault::Damage(what) => StoreError::Damaged(
            folder.into(),
            format!("{} {what}", file.file_name().unwrap_or_default().display()),
        ),
    }
}

impl BookFiles {
    pub fn read_snapshot(&self, folder: &Path) -> Result<Facts, StoreError> {
        const IMPOSSIBLE: &str = "has an entry that no book can have";
        let Some(snapshot) = self.snapshot else { return Ok(Facts::default()) };
        let path = snapshot_path(folder, snapshot.generation);
        let mut loader = FactsLoader::default();
        let load = |entries: Vec<_>| {
            entries.into_iter().try_for_each(|entry| loader.add(entry)).ok_or_else(|| IMPOSSIBLE.into())
        };
        read_blocks(&path, snapshot.bytes, load)
            .and_then(|()| loader.finish().ok_or_else(|| ReadFault::Damage(IMPOSSIBLE.into())))
            .map_err(|fault| explain(folder, &path, fault))
    }

    pub fn read_logs(&self, folder: &Path, each: &mut impl FnMut(&[Received])) -> Result<(), StoreError> {
        for log in self.logs.iter().filter(|log| log.bytes > 0) {
            let path = log_path(folder, log.generation);
            let take = |events: Vec<Received>| require_in_range(&events).map(|()| each(&events));
            read_blocks(&path, log.bytes, take).map_err(|fault| explain(folder, &path, fault))?;
        }
        Ok(())
    }

    /// Removes the files that its snapshot has replaced. With `and_later`, also those that were begun and never committed.
    pub fn remove_others(&self, folder: &Path, and_later: bool) -> io::Result<()> {
        let first = self.snapshot.map_or(0, |snapshot| snapshot.generation);
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name();
            let generation = |prefix| name.to_str()?.strip_prefix(prefix)?.parse::<u64>().ok();
            let is_unused = match (generation(SNAPSHOT), generation(LOG)) {
                (Some(generation), _) => generation < first || (and_later && generation > first),
                (_, Some(generation)) => {
                    generation < first
                        || (and_later && self.logs.iter().all(|log| log.generation < generation))
                }
                _ => false,
            };
            if is_unused
    && let Err(error) = fs::remove_file(entry.path())
    // Another thread may have been first.
    && error.kind() != io::ErrorKind::NotFound
            {
                return Err(error);
            }
        }
        Ok(())
    }
}

/// Returns once the file would survive a power cut.
pub fn write_snapshot(folder: &Path, generation: u64, facts: &Facts) -> io::Result<BookFile> {
    /// A sync of the log can have to wait for all that other files have unsynced, so that is kept small.
    const ENTRIES_A_SYNC: usize = 20_000;
    let mut writer = BlockWriter::open(&snapshot_path(folder, generation), 0)?;
    let mut entries = facts.entries().peekable();
    while entries.peek().is_some() {
        writer.append(entries.by_ref().take(ENTRIES_A_SYNC))?;
        writer.sync()?;
    }
    File::open(folder)?.sync_all()?;
    Ok(BookFile { generation, bytes: writer.bytes })
}

#[cfg(test)]
mod tests {
    use std::sync::LazyLock;

    use proptest::prelude::*;
    use tailwatch_monitor::book::{self, Book};
    use tailwatch_monitor::machine::MonitorSetup;
    use tailwatch_synthetic::Bank;
    use tailwatch_testing::{EXAMPLE, NOW, setup};

    use super::*;
    use crate::blocks::decode;

    struct Sample {
        setup: MonitorSetup,
        log: Vec<u8>,
        snapshot: Vec<u8>,
    }

    fn encoded(values: impl Iterator<Item = impl Serialize>) -> Vec<u8> {
        values.fold(Vec::new(), |bytes, value| postcard::to_extend(&value, bytes).unwrap())
    }

    static SAMPLE: LazyLock<Sample> = LazyLock::new(|| {
        let setup = setup(EXAMPLE);
        let mut bank = Bank::new(setup.model.catalog.clone(), 8, 1, false, NOW).with_protection();
        let mut bodies: Vec<_> = bank.book().collect();
        bodies.extend((0..20).map(|_| bank.next_change()));
        let received =
            |body| (book::decode(&bank.stamp(body, NOW).to_json(), &Default::default(), NOW).unwrap(), 0);
        let events: Vec<Received> = bodies.into_iter().map(received).collect();
        let mut book = Book::new(setup.model.clone(), NOW);
        book.absorb_all(&events);
        Sample { log: encoded(events.iter()), snapshot: encoded(book.facts().entries()), setup }
    });

    fn book_of(snapshot: &[u8], log: &[u8]) -> Option<Book> {
        let mut loader = FactsLoader::default();
        decode(snapshot).ok()?.into_iter().try_for_each(|entry| loader.add(entry))?;
        let model = &SAMPLE.setup.model;
        let mut book = Book::of_facts(loader.finish()?, model.clone(), NOW);
        let events = decode(log).ok()?;
        require_in_range(&events).ok()?;
        book.absorb_all(&events);
        book.derive(model.clone(), NOW);
        Some(book)
    }

    #[test]
    fn a_snapshot_gives_the_book_that_its_log_does() {
        let of_log = book_of(&[], &SAMPLE.log).unwrap();
        let of_snapshot = book_of(&SAMPLE.snapshot, &[]).unwrap();
        assert!(of_log.view().totals.portfolio.loans > 0);
        assert!(of_log.view().positions.iter().eq(&of_snapshot.view().positions));
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 3000, rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        /// Damage that slipped past the checksum is refused, or at least gives a book.
        #[test]
        fn a_mutated_block_never_panics(is_snapshot: bool, edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6)) {
            let (mut snapshot, mut log) = (SAMPLE.snapshot.clone(), SAMPLE.log.clone());
            for (place, byte) in edits {
                *place.get_mut(if is_snapshot { &mut snapshot } else { &mut log }) = byte;
            }
            if let Some(book) = book_of(&snapshot, &log) {
                let total = book.view().totals.portfolio;
                prop_assert!(total.expected_loss <= total.exposure);
            }
        }
    }
}
