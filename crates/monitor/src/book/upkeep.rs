//! What time does to a book: maturities come nearer, and what has ended is forgotten. Both are done a little at a time.

use jiff::Timestamp;
use tailwatch_risk::portfolio::Change;

use tailwatch_risk::book::BookView;

use super::merge::{Book, TurningDay};
use super::obligors::ObligorState;

/// A forgotten obligor's number goes to no other for this long, since a reader's snapshot may still show it.
const NUMBER_RESTS_S: i64 = 3600;

/// One sweep through the loans and then the obligors.
#[derive(Debug)]
pub struct Forgetting {
    /// What no event has touched since this second may go.
    before_s: i64,
    next_slot: usize,
    /// They are taken from the last, so that facilities mostly come before their customer.
    obligors_left: u32,
}

impl Book {
    /// If the day has turned, measures the maturities of up to `count` more loans from the new one, and returns what that changed.
    pub fn follow_the_day(&mut self, now: Timestamp, count: usize) -> Option<Vec<Change>> {
        let today = self.view.catalog.valuation_day(now);
        if self.turning.is_none() && today != self.view.today {
            self.turning = Some(TurningDay { yesterday: self.view.today, next_slot: 0 });
            self.view.today = today;
        }
        let turning = self.turning?;
        let mut all = Vec::new();
        let end = self.loans.slots.len().min(turning.next_slot + count);
        for slot in turning.next_slot..end {
            let mut changes = Vec::new();
            self.count_loan(slot, -1, &mut changes);
            self.turning = Some(TurningDay { next_slot: slot + 1, ..turning });
            self.count_loan(slot, 1, &mut changes);
            self.commit(&mut changes);
            all.append(&mut changes);
        }
        self.turning.take_if(|_| end == self.loans.slots.len());
        Some(all)
    }

    pub fn begin_forgetting(&self, before_s: i64) -> Forgetting {
        Forgetting { before_s, next_slot: 0, obligors_left: self.obligors.states.len() as u32 }
    }

    /// Looks at up to `count` more loans and obligors, and forgets the closed loans and the obligors without any that are old
    /// enough. It keeps a customer that `is_needed`. Returns whether more are left, and adds what it changed to `changes`.
    pub fn forget_some(
        &mut self,
        sweep: &mut Forgetting,
        count: usize,
        now_s: i64,
        is_needed: &dyn Fn(&BookView, u32) -> bool,
        changes: &mut Vec<Change>,
    ) -> bool {
        for _ in 0..count {
            if let Some((number, _)) =
                self.forgotten.pop_front_if(|(_, since_s)| now_s - *since_s >= NUMBER_RESTS_S)
            {
                self.view.obligors.free(number);
            } else if sweep.next_slot < self.loans.slots.len() {
                self.forget_loan_if_old(sweep.next_slot, sweep.before_s);
                sweep.next_slot += 1;
            } else if sweep.obligors_left > 0 {
                sweep.obligors_left -= 1;
                let number = sweep.obligors_left;
                if self.is_idle(number, sweep.before_s, now_s) && !is_needed(&self.view, number) {
                    changes.extend(self.forget_obligor(number, now_s));
                }
            } else {
                return false;
            }
        }
        true
    }

    fn forget_loan_if_old(&mut self, slot: usize, before_s: i64) {
        let loan = &self.loans.slots[slot];
        if loan.is_closed() && loan.touched_s < before_s {
            self.obligors.move_loan(loan.obligor(), None, loan.touched_s);
            self.obligors.move_loan(loan.guarantor(), None, loan.touched_s);
            self.loans.forget(slot);
        }
    }

    /// Whether nothing rests on the obligor, and no event has touched it since `before_s`.
    fn is_idle(&mut self, number: u32, before_s: i64, now_s: i64) -> bool {
        let state = self.obligors.get(number);
        if !state.is_known || state.loans > 0 || !self.view.facilities_of(number).is_empty() {
            return false;
        }
        if state.touched_s == 0 {
            self.obligors.touch(number, now_s);
            return false;
        }
        // What is said of a facility that was never lent holds for all its customer's loans.
        let bears_on_a_loan = state.customer.is_some_and(|customer| {
            state.segment.get().is_none()
                && self.view.obligors_of(customer).any(|other| {
                    self.obligors.get(other).loans > 0 || self.obligors.get(other).touched_s >= before_s
                })
        });
        state.touched_s < before_s && !bears_on_a_loan
    }

    fn forget_obligor(&mut self, number: u32, now_s: i64) -> Vec<Change> {
        let customer = self.obligors.get(number).customer;
        self.obligors.replace(number, ObligorState::default());
        self.view.obligors.forget(number);
        self.forgotten.push_back((number, now_s));
        let mut all = self.blank(number);
        if let Some(customer) = customer {
            let mut changes = Vec::new();
            self.describe_with_facilities(customer, &mut changes);
            self.commit(&mut changes);
            all.append(&mut changes);
        }
        all
    }
}
