//! Brings what some events will need into the processor's cache.
//!
//! In a large book an event visits a loan, an obligor, their stamps and a position, each of which is found through the one before,
//! and each of which must come from memory. Doing one step for many events before the next lets those waits overlap.

use std::hint::black_box;

use smallvec::SmallVec;

use super::event::Event;
use super::fact::SharedStamp;
use super::loans::Loan;
use super::merge::Book;

/// A smaller book stays in the cache by itself.
const LARGE_BOOK: usize = 50_000;

impl Book {
    pub fn warm_up<'a>(&self, events: impl Iterator<Item = &'a Event> + Clone) {
        if self.entries() < LARGE_BOOK {
            return;
        }
        let hashes: SmallVec<[u32; 32]> =
            events.clone().filter_map(|event| Some(self.loans.hash(&event.loan.as_ref()?.id))).collect();
        let loans: SmallVec<[&Loan; 32]> = hashes.iter().filter_map(|hash| self.loans.guess(*hash)).collect();
        let mut obligors = Vec::with_capacity(64);
        self.view
            .obligors
            .guess_all(events.filter_map(|event| Some(event.obligor.as_ref()?.id.as_str())), &mut obligors);
        let states: SmallVec<[_; 32]> =
            obligors.iter().filter_map(|number| self.obligors.states.warm_up(*number as usize)).collect();

        let mut stamps: SmallVec<[Option<&SharedStamp>; 128]> = SmallVec::new();
        for loan in &loans {
            black_box((loan.id.len(), loan.touched_s));
            stamps.extend([loan.drawn.stamp(), loan.open.stamp()]);
        }
        for state in &states {
            black_box((state.is_known, state.market.get().is_some()));
            stamps.extend([state.grade.stamp(), state.segment.stamp()]);
        }
        obligors.extend(loans.iter().filter_map(|loan| loan.obligor()));
        for stamp in stamps.iter().flatten() {
            black_box((stamp.kind, SharedStamp::count(stamp)));
        }
        self.view.warm_up(&obligors);
    }
}
