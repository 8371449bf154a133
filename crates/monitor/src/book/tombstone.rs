//! A tombstone has no time but Kafka's, which is later than its source's. A new row under its key can follow at once, with an
//! earlier time. That row must win, and no other loan's time may move for it.
//!
//! So a tombstone's stamp is known by its `seq`. A row that would lose to it takes its time, and the next `seq`. So does the row after that.

use std::ops::Range;

use super::claim::Claim;
use super::event::Event;
use super::merge::Book;

/// No sender's is as low.
pub const TOMBSTONE_SEQ: i64 = i64::MIN / 2;
const AFTER_TOMBSTONE: Range<i64> = TOMBSTONE_SEQ..TOMBSTONE_SEQ / 2;

impl Book {
    /// The rows of one key arrive in their order, since they share a partition.
    pub fn place_after_tombstone(&self, event: &mut Event) {
        if !std::mem::take(&mut event.is_keyed_row) {
            return;
        }
        let latest = match &event.loan {
            Some(loan) => {
                self.loans.find(&loan.id).and_then(|slot| Some(&**self.loans.slots[slot].open.stamp()?))
            }
            None => self.latest_stamp(&Claim::of_event(event)),
        };
        if let Some(latest) = latest.filter(|latest| **latest >= event.stamp)
            && let Some(seq) = latest.seq.filter(|seq| AFTER_TOMBSTONE.contains(seq))
        {
            event.stamp = event.stamp.moved_to(latest.time(), seq + 1);
        }
    }
}
