//! The ids of a loaded tape's rows, by which a corrected tape is known.
//!
//! Events cannot take back what they do not mention. A corrected row must, or a default, a closing or a group that the first row had by mistake
//! would stay.

use jiff::Timestamp;

use super::event::{EventKind, Stamp};

const PREFIX: &str = "book:";
/// Keeps the id within the bound on text.
const LOAN_CHARACTERS: usize = 58;

/// Ids break a tie of time, so the later load wins. The first release wrote `book:LOAN`, and `~` sorts after that.
pub fn tape_row_id(loan: &str, loaded: Timestamp) -> String {
    tape_row_prefix(loaded) + &loan.chars().take(LOAN_CHARACTERS).collect::<String>()
}

/// What the ids of one load's rows begin with.
pub fn tape_row_prefix(loaded: Timestamp) -> String {
    format!("{PREFIX}~{}:", loaded.as_millisecond())
}

impl Stamp {
    /// Whether both are rows for one loan and one date, and this one was loaded later.
    pub(super) fn corrects(&self, earlier: &Self) -> bool {
        let Some(loan) = self.loan_of_row() else { return false };
        let earlier_loan = earlier.loan_of_row().or(earlier.id.strip_prefix(PREFIX));
        matches!(earlier.kind, EventKind::LoanOriginated | EventKind::LoanClosed)
            && earlier.time() == self.time()
            && earlier_loan == Some(loan)
            && (self.seq, &self.id) > (earlier.seq, &earlier.id)
    }

    /// Whether a complete tape with that stamp knows better. Of the events of its very time, it only knows better than the rows of an
    /// earlier load.
    pub(super) fn is_superseded_by_tape(&self, tape: &Self) -> bool {
        self < tape && (self.time() < tape.time() || self.id.starts_with(PREFIX))
    }

    pub fn is_of_row(&self) -> bool {
        self.loan_of_row().is_some()
    }

    fn loan_of_row(&self) -> Option<&str> {
        let (_, loan) = self.id.strip_prefix(PREFIX)?.strip_prefix('~')?.split_once(':')?;
        Some(loan)
    }
}
