//! Opening a store of any format, and reading it. Neither changes it.

use std::sync::Arc;

use jiff::Timestamp;
use tailwatch_monitor::book::{Book, Event};
use tailwatch_risk::model::Model;

use crate::book_files::Received;
use crate::disk::Disk;
use crate::error::StoreError;
use crate::head::{HEAD, Head};
use crate::maps;
use crate::settings::StoreSettings;
use crate::state::StoredState;

#[derive(Debug)]
pub struct StoreReader {
    pub disk: Disk,
    pub head: Head,
    pub state: StoredState,
}

impl StoreReader {
    /// Checks and reads all but the book. With `create`, a store is made where there is none.
    pub fn open(settings: &StoreSettings, create: bool) -> Result<Self, StoreError> {
        let disk = Disk::open(&settings.path, settings.cache_mb, create)?;
        let head = disk
            .scan(HEAD)
            .next()
            .transpose()?
            .map(|(_, json)| serde_json::from_slice(&json).map_err(|error| disk.damaged(error)));
        let head: Head = head.transpose()?.unwrap_or_default();
        disk.expect_commits(head.commits)?;

        let mut state = StoredState::default();
        for entry in disk.scan(maps::PREFIX.as_bytes()) {
            let (key, json) = entry?;
            maps::read_entry(&mut state, &String::from_utf8_lossy(&key[maps::PREFIX.len()..]), &json)
                .map_err(|what| disk.damaged(what))?;
        }
        if maps::sizes(&state) != head.sizes {
            return Err(disk.damaged(format!(
                "its maps hold {:?} and should hold {:?}",
                maps::sizes(&state),
                head.sizes
            )));
        }
        state.durable.counters = head.counters.clone();
        state.progress.cluster = head.cluster.clone();
        Ok(Self { disk, head, state })
    }

    /// Hands over the events since the snapshot, some at a time.
    pub fn read_log(&self, each: &mut impl FnMut(&[Received])) -> Result<(), StoreError> {
        match self.head.log {
            Some(chunked) => chunked.read(&self.disk, each),
            None => self.head.files.read_logs(&self.disk.path, each),
        }
    }

    /// Hands over events that give the whole book, each with the second at which it was received.
    pub fn read_events(&self, mut each: impl FnMut(&Event, i64)) -> Result<(), StoreError> {
        self.head
            .files
            .read_snapshot(&self.disk.path)?
            .restate(&mut |event, received_s| each(&event, received_s));
        self.read_log(&mut |events| {
            for (event, received_s) in events {
                each(event, *received_s);
            }
        })
    }

    /// Its view is yet to be derived.
    pub fn read_book(&self, model: Arc<Model>, now: Timestamp) -> Result<Book, StoreError> {
        let mut book = Book::of_facts(self.head.files.read_snapshot(&self.disk.path)?, model, now);
        self.read_log(&mut |events| book.absorb_all(events))?;
        Ok(book)
    }
}

/// A store's book, under this model and on this day.
pub fn read_book(settings: &StoreSettings, model: Arc<Model>, now: Timestamp) -> Result<Book, StoreError> {
    let mut book = StoreReader::open(settings, false)?.read_book(model.clone(), now)?;
    book.derive(model, now);
    Ok(book)
}

/// All that a store holds besides its book.
pub fn read_state(settings: &StoreSettings) -> Result<StoredState, StoreError> {
    Ok(StoreReader::open(settings, false)?.state)
}
