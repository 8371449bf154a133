//! Loads that have not brought their whole book. Half a book has shares and capital that mean nothing, so limits on those
//! wait until it is whole.

use std::collections::BTreeSet;

use imbl::OrdMap;
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tailwatch_risk::portfolio::Text;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::book::{Completeness, Event, LoadMarker, LoadStage};

/// Limits stop waiting for a load that has sent no marker for this long.
pub const LOAD_TIMEOUT: SignedDuration = SignedDuration::from_mins(5);
const MAX_LOADS: usize = 100;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Load {
    pub book: Text,
    /// A later load has a higher number.
    number: u64,
    /// It began on an empty book, so there are no earlier figures to go by.
    is_opening: bool,
    /// When its last marker was read.
    heard: Timestamp,
    /// A digest of the id of each `load_finished` so far.
    finished: BTreeSet<u64>,
    state: LoadState,
    /// If it is the whole book at a time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    completeness: Option<Completeness>,
    /// Of such a load, the rows that are in the book so far.
    #[serde(default)]
    rows: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum LoadState {
    UnderWay,
    /// It fell silent, or ended without all its rows. Limits no longer wait for it.
    Abandoned,
    /// It ended, and its sender said that rows were left out.
    SkippedRows,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Loads {
    /// By the load's id.
    pub unfinished: OrdMap<String, Load>,
}

/// Digests of the loans that complete loads have brought, so that a row which comes twice does not stand in for one that is missing.
/// They are kept while any load is under way, and not across a restart.
#[derive(Debug, Default)]
pub struct CountedRows(hashbrown::HashSet<u64>);

impl Loads {
    fn under_way(&self) -> impl Iterator<Item = &Load> {
        self.unfinished.values().filter(|load| load.state == LoadState::UnderWay)
    }

    pub fn any_under_way(&self) -> bool {
        self.under_way().next().is_some()
    }

    pub fn any_opening(&self) -> bool {
        self.under_way().any(|load| load.is_opening)
    }

    pub fn any_abandoned(&self) -> bool {
        self.unfinished.values().any(|load| load.state == LoadState::Abandoned)
    }

    pub fn any_skipped_rows(&self) -> bool {
        self.unfinished.values().any(|load| load.state == LoadState::SkippedRows)
    }

    /// Returns what a complete load has said of itself, if this marker ends it and all its rows are in the book.
    pub fn follow(
        &mut self,
        marker: &LoadMarker,
        is_book_empty: bool,
        now: Timestamp,
    ) -> Option<Completeness> {
        match &marker.stage {
            LoadStage::Started { book, completeness } => {
                self.start(&marker.load, book, completeness.clone(), is_book_empty, now);
                None
            }
            LoadStage::Finished { partitions, has_skipped_rows, rows } => {
                let load = self.unfinished.get_mut(marker.load.as_str())?;
                load.heard = now;
                load.finished.insert(xxh3_64(marker.id.as_bytes()));
                if load.finished.len() < *partitions {
                    return None;
                }
                let ended = load.clone();
                self.finish(&marker.load, ended, *has_skipped_rows, *rows)
            }
        }
    }

    /// Counts an event that has been merged, if it is a row of a complete load. Returns whether it is one of a load that is under way.
    pub fn count_row(&mut self, event: &Event, counted: &mut CountedRows) -> bool {
        if self.unfinished.is_empty() {
            return false;
        }
        let has_row =
            |load: &Load| load.completeness.as_ref().is_some_and(|complete| complete.has_row(event));
        let latest =
            self.unfinished.iter().filter(|(_, load)| has_row(load)).max_by_key(|(_, load)| load.number);
        let Some((id, loan)) = latest.map(|(id, _)| id.clone()).zip(event.loan.as_ref()) else {
            return false;
        };
        let load = &mut self.unfinished[&id];
        load.rows += u64::from(counted.0.insert(xxh3_64_with_seed(loan.id.as_bytes(), load.number)));
        load.state == LoadState::UnderWay
    }

    /// Gives up on those that have sent no marker for [`LOAD_TIMEOUT`]. Returns whether there were any.
    pub fn abandon_silent(&mut self, now: Timestamp) -> bool {
        self.abandon(|load| now.duration_since(load.heard) >= LOAD_TIMEOUT)
    }

    /// Returns whether there were any.
    pub fn abandon_all(&mut self) -> bool {
        self.abandon(|_| true)
    }

    fn retain(&mut self, keep: impl Fn(&Load) -> bool) {
        self.unfinished = self.unfinished.clone().into_iter().filter(|(_, load)| keep(load)).collect();
    }

    fn start(
        &mut self,
        id: &str,
        book: &Text,
        completeness: Option<Completeness>,
        is_book_empty: bool,
        now: Timestamp,
    ) {
        if let Some(load) = self.unfinished.get_mut(id) {
            load.heard = now;
            if load.state == LoadState::Abandoned {
                load.state = LoadState::UnderWay;
            }
            return;
        }
        let numbers = || self.unfinished.values().map(|load| load.number);
        let oldest = numbers().min().unwrap_or(0);
        let newest = numbers().max().unwrap_or(0);
        if self.unfinished.len() >= MAX_LOADS {
            self.retain(|load| load.number != oldest);
        }
        let load = Load {
            book: book.clone(),
            number: newest + 1,
            is_opening: is_book_empty || self.any_opening(),
            heard: now,
            finished: BTreeSet::new(),
            state: LoadState::UnderWay,
            completeness,
            rows: 0,
        };
        self.unfinished.insert(id.into(), load);
    }

    /// A load that reaches its end also replaces the earlier loads of the same book, and a complete one all earlier loads.
    fn finish(
        &mut self,
        id: &str,
        ended: Load,
        has_skipped_rows: bool,
        rows_sent: Option<u64>,
    ) -> Option<Completeness> {
        let has_all_rows = !has_skipped_rows && rows_sent.is_some_and(|sent| sent > 0 && ended.rows >= sent);
        if ended.completeness.is_some() && has_all_rows {
            self.retain(|other| other.number > ended.number);
            return ended.completeness;
        }
        self.retain(|other| other.book != ended.book || other.number > ended.number);
        if ended.completeness.is_some() {
            self.unfinished
                .insert(id.into(), Load { state: LoadState::Abandoned, completeness: None, ..ended });
        } else if has_skipped_rows {
            self.unfinished.insert(id.into(), Load { state: LoadState::SkippedRows, ..ended });
        }
        None
    }

    fn abandon(&mut self, is_given_up: impl Fn(&Load) -> bool) -> bool {
        let given_up =
            self.unfinished.iter().filter(|(_, load)| load.state == LoadState::UnderWay && is_given_up(load));
        let ids: Vec<String> = given_up.map(|(id, _)| id.clone()).collect();
        for id in &ids {
            self.unfinished[id].state = LoadState::Abandoned;
        }
        !ids.is_empty()
    }
}
