//! The records by which a sender says that it is loading a whole book, and that it has finished.
//!
//! Kafka keeps no order between partitions. So a load sends `load_started` to every partition before its first loan,
//! and `load_finished` to every partition after its last.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use tailwatch_risk::portfolio::Text;

use super::event::{Event, LOAD_FINISHED, LOAD_STARTED};
use super::fields::{Fields, integer, missing, text, time};
use super::rejection::{Code, Rejection};
use super::sent::SentFields;

const MAX_PARTITIONS: i64 = 10_000;

#[derive(Debug, Clone, PartialEq)]
pub struct LoadMarker {
    /// This record's own id. A record that is sent twice has the same.
    pub id: Text,
    pub time: Timestamp,
    /// The id that all markers of one load share.
    pub load: Text,
    pub stage: LoadStage,
    /// No record stands for it: the reader has seen a connector's snapshot begin or end.
    pub is_implied: bool,
}

/// Says that a load is the whole book at a time.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Completeness {
    pub as_of: Timestamp,
    /// What the ids of the load's rows begin with.
    pub row_prefix: Text,
}

impl Completeness {
    pub fn has_row(&self, event: &Event) -> bool {
        event.loan.as_ref().is_some_and(|loan| loan.open.is_some())
            && event.stamp.time() == self.as_of
            && event.stamp.id.starts_with(self.row_prefix.as_str())
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum LoadStage {
    /// `book` names what is loaded, so that a second attempt can replace a first that broke off.
    Started { book: Text, completeness: Option<Completeness> },
    /// The load is whole once this many `load_finished` records have been read. A complete load says how many `rows` it has sent.
    Finished { partitions: usize, has_skipped_rows: bool, rows: Option<u64> },
}

impl Fields<'_> {
    pub fn is_load_marker(&self) -> bool {
        self.has_type(LOAD_STARTED) || self.has_type(LOAD_FINISHED)
    }
}

impl SentFields<'_> {
    /// A marker's own fields are apart from [`Fields`], so that an event may still carry its own `book`.
    pub fn load_marker(&self) -> Result<LoadMarker, Rejection> {
        let required = |name| self.fields.get(name).or(self.other(name)).ok_or_else(|| missing(name));
        let stage = if self.fields.has_type(LOAD_STARTED) {
            let book = self.other("book").map(|book| text("book", book)).transpose()?;
            LoadStage::Started {
                book: book.unwrap_or_default(),
                completeness: self.completeness(time("time", required("time")?)?)?,
            }
        } else {
            let partitions = integer("partitions", required("partitions")?)?;
            if !(1..=MAX_PARTITIONS).contains(&partitions) {
                let message = format!("is {partitions}, but must be from 1 to {MAX_PARTITIONS}");
                return Err(Rejection::of_field(Code::OutOfRange, "partitions", message));
            }
            let skipped_rows = self
                .other_in_any_spelling("skipped_rows")
                .map(|count| integer("skipped_rows", count))
                .transpose()?;
            LoadStage::Finished {
                partitions: partitions as usize,
                has_skipped_rows: skipped_rows.is_some_and(|count| count != 0),
                rows: self.other("rows").and_then(|count| integer("rows", count).ok()?.try_into().ok()),
            }
        };
        Ok(LoadMarker {
            id: text("id", required("id")?)?,
            time: time("time", required("time")?)?,
            load: text("load", required("load")?)?,
            stage,
            is_implied: false,
        })
    }

    /// `sent` is the marker's own time.
    fn completeness(&self, sent: Timestamp) -> Result<Option<Completeness>, Rejection> {
        let row_prefix = self.other_in_any_spelling("row_prefix");
        let Some(as_of) = self.other_in_any_spelling("complete_as_of") else {
            return if row_prefix.is_some() { Err(missing("complete_as_of")) } else { Ok(None) };
        };
        let as_of = time("complete_as_of", as_of)?;
        if as_of > sent {
            let message =
                "is after the marker's own time, and would close the loans that are made until then";
            return Err(Rejection::of_field(Code::FutureTime, "complete_as_of", message));
        }
        let row_prefix = row_prefix.map(|prefix| text("row_prefix", prefix)).transpose()?;
        Ok(Some(Completeness { as_of, row_prefix: row_prefix.unwrap_or_default() }))
    }
}
