//! The records by which a sender says that it is loading a whole book, and that it has finished.
//!
//! Kafka keeps no order between partitions. So a load sends `load_started` to every partition before its first loan,
//! and `load_finished` to every partition after its last.

use jiff::Timestamp;
use tailwatch_risk::portfolio::Text;

use super::event::{LOAD_FINISHED, LOAD_STARTED};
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
}

#[derive(Debug, Clone, PartialEq)]
pub enum LoadStage {
    /// `book` names what is loaded, so that a second attempt can replace a first that broke off.
    Started { book: Text },
    /// The load is whole once this many `load_finished` records have been read.
    Finished { partitions: usize, has_skipped_rows: bool },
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
            LoadStage::Started { book: book.unwrap_or_default() }
        } else {
            let partitions = integer("partitions", required("partitions")?)?;
            if !(1..=MAX_PARTITIONS).contains(&partitions) {
                let message = format!("is {partitions}, but must be from 1 to {MAX_PARTITIONS}");
                return Err(Rejection::of_field(Code::OutOfRange, "partitions", message));
            }
            let skipped_rows =
                self.other("skipped_rows").map(|count| integer("skipped_rows", count)).transpose()?;
            LoadStage::Finished {
                partitions: partitions as usize,
                has_skipped_rows: skipped_rows.is_some_and(|count| count != 0),
            }
        };
        Ok(LoadMarker {
            id: text("id", required("id")?)?,
            time: time("time", required("time")?)?,
            load: text("load", required("load")?)?,
            stage,
        })
    }
}
