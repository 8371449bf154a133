//! A tombstone has no time but Kafka's, which is later than its source's. A new row under its key can follow at once, with an
//! earlier time. That row must undo the tombstone, and must not win over any other event for it.
//!
//! So the row keeps its own time, and a second event gives back what the tombstone took. A tombstone's stamp is known by its `seq`, and
//! that event has the same time and the next `seq`. So has the one for the row after that.

use std::ops::Range;

use super::claim::Claim;
use super::event::{Event, LoanFacts, ObligorFacts, Stamp};
use super::merge::Book;

/// No sender's is as low.
pub const TOMBSTONE_SEQ: i64 = i64::MIN / 2;
const AFTER_TOMBSTONE: Range<i64> = TOMBSTONE_SEQ..TOMBSTONE_SEQ / 2;

impl Book {
    /// The second event, if this is a row that would lose to a tombstone. The rows of one key arrive in their order, since they share a partition.
    pub fn undoing_of_tombstone(&self, row: &mut Event) -> Option<Event> {
        if !std::mem::take(&mut row.is_keyed_row) {
            return None;
        }
        let stamp_after = |latest: &Stamp| {
            let seq = latest.seq.filter(|seq| AFTER_TOMBSTONE.contains(seq) && *latest >= row.stamp)?;
            Some(row.stamp.moved_to(latest.time(), seq + 1))
        };
        if let Some(loan) = &row.loan {
            let stamp = stamp_after(self.loans.slots[self.loans.find(&loan.id)?].open.stamp()?)?;
            let facts = LoanFacts { id: loan.id.clone(), open: loan.open, ..LoanFacts::default() };
            return Some(Event::new(stamp, Some(facts), None));
        }
        // A tombstone neither begins nor ends a default.
        let facts = ObligorFacts { defaulted: None, ..row.obligor.clone()? };
        let undoing = Event::new(row.stamp.clone(), None, Some(facts));
        let stamp = stamp_after(self.latest_stamp(&Claim::of_event(&undoing))?)?;
        Some(Event { stamp, ..undoing })
    }
}
