//! What `init` makes of a tape: the settings that would read it, each with its reason.
//!
//! A setting is *shown* by the tape, or it is *assumed* and marked so. Where two readings differ materially and nothing decides, there
//! is no survey, only an error with the option that settles it. What the user has given is never judged again.

mod columns;
mod draft;
mod ids;
mod names;
mod obligors;
mod protection;
mod ratings;
mod statuses;
mod units;
mod unread;

use std::path::Path;

pub use self::draft::{ColumnReading, Given, Proposal};

use self::draft::Draft;
use crate::error::TapeError;

#[derive(Debug)]
pub struct Survey {
    /// One for each column, in the tape's order.
    pub columns: Vec<ColumnReading>,
    pub proposals: Vec<Proposal>,
    pub notes: Vec<String>,
}

pub fn survey(path: &Path, given: &Given) -> Result<Survey, TapeError> {
    let mut draft = Draft::open(path, given)?;
    columns::choose_ids_and_exposure(&mut draft)?;
    columns::choose_others(&mut draft)?;
    unread::judge(&mut draft)?;
    statuses::judge(&mut draft)?;
    ids::require_unique_loans(&mut draft)?;
    units::judge(&mut draft)?;
    ratings::judge(&mut draft)?;
    let by_facility = obligors::segments_by_facility(&draft)?;
    names::propose_segments(&mut draft, &by_facility)?;
    names::propose_currencies(&mut draft)?;
    protection::propose_collateral(&mut draft)?;
    names::propose_defaults(&mut draft);
    draft.propose_columns()?;
    Ok(Survey { columns: draft.readings, proposals: draft.proposals, notes: draft.notes })
}
