//! The records by which a sender says that it is loading a whole book, and that it has finished.
//!
//! Kafka keeps no order between partitions. So a load sends `load_started` to every partition before its first loan,
//! and `load_finished` to every partition after its last.

use jiff::Timestamp;
use serde::Deserialize;
use tailwatch_risk::portfolio::Text;

use super::event::{LOAD_FINISHED, LOAD_STARTED};
use super::fields::{Fields, Scalar, integer, missing, stated, text, time};
use super::rejection::{Code, Rejection};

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

/// The fields that only a marker has. They are apart from [`Fields`], so that an event may still carry its own `book`.
#[derive(Deserialize)]
pub(super) struct MarkerFields<'a> {
    #[serde(borrow)]
    load: Option<Scalar<'a>>,
    #[serde(borrow)]
    book: Option<Scalar<'a>>,
    #[serde(borrow)]
    partitions: Option<Scalar<'a>>,
    #[serde(borrow)]
    skipped_rows: Option<Scalar<'a>>,
}

impl Fields<'_> {
    pub(crate) fn is_load_marker(&self) -> bool {
        self.has_type(LOAD_STARTED) || self.has_type(LOAD_FINISHED)
    }

    pub(super) fn load_marker(&self, own: &MarkerFields) -> Result<LoadMarker, Rejection> {
        let stage = if self.has_type(LOAD_STARTED) {
            let book = stated(&own.book).map(|book| text("book", book)).transpose()?;
            LoadStage::Started { book: book.unwrap_or_default() }
        } else {
            let partitions =
                integer("partitions", stated(&own.partitions).ok_or_else(|| missing("partitions"))?)?;
            if !(1..=MAX_PARTITIONS).contains(&partitions) {
                let message = format!("is {partitions}, but must be from 1 to {MAX_PARTITIONS}");
                return Err(Rejection::of_field(Code::OutOfRange, "partitions", message));
            }
            let skipped_rows =
                stated(&own.skipped_rows).map(|count| integer("skipped_rows", count)).transpose()?;
            LoadStage::Finished {
                partitions: partitions as usize,
                has_skipped_rows: skipped_rows.is_some_and(|count| count != 0),
            }
        };
        Ok(LoadMarker {
            id: text("id", stated(&self.id).ok_or_else(|| missing("id"))?)?,
            time: time("time", stated(&self.time).ok_or_else(|| missing("time"))?)?,
            load: text("load", stated(&own.load).ok_or_else(|| missing("load"))?)?,
            stage,
        })
    }
}
