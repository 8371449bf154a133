//! A tape that is the whole book at its time closes the loans that it lacks.
//!
//! Its rows have restated every loan that it has, so it lacks those that were last opened before it. The book keeps the latest such tape's
//! stamp, and closes such a loan whenever it arrives. The order of arrival therefore changes nothing.

use jiff::Timestamp;
use tailwatch_risk::portfolio::{Change, Text};

use super::event::{BookFact, Event, EventKind, LoanFacts, Stamp};
use super::fact::FactWriter;
use super::loans::Loan;
use super::merge::{Book, Closings};
use super::rejection::{Code, Rejection};

impl Event {
    /// The ids of the tape's rows begin with `row_prefix`.
    pub fn of_complete_tape(as_of: Timestamp, row_prefix: Text) -> Self {
        // With this kind and id it comes after the rows of earlier loads for the same time, and before its own.
        Self::of_book(Stamp::new(as_of, None, EventKind::LoanOriginated, row_prefix), BookFact::CompleteTape)
    }
}

impl Loan {
    fn is_lacking_from(&self, tape: &Stamp) -> bool {
        let opened = self.open.stamp().or(self.drawn.stamp());
        !self.is_closed() && opened.is_some_and(|opened| opened.is_superseded_by_tape(tape))
    }
}

impl Book {
    /// The time of the latest complete tape.
    pub fn complete_as_of(&self) -> Option<Timestamp> {
        self.complete_tape.as_ref().map(|stamp| stamp.time())
    }

    /// Of two complete loads of one time, the later is known only by the ids that `tailwatch load` gives.
    pub fn doubt_of_tape(&self, tape: &Stamp) -> Option<Rejection> {
        let earlier = self.complete_tape.as_ref()?;
        let is_told_apart = earlier.time() != tape.time() || (earlier.is_of_row() && tape.is_of_row());
        (!is_told_apart && earlier.id != tape.id).then(|| {
            let message = "is that of an earlier complete load, whose rows may still stand; send this one again with a later time";
            Rejection::of_field(Code::InvalidValue, "complete_as_of", message)
        })
    }

    /// Returns whether the latest complete tape lacks the loan in this slot, and has now closed it.
    pub(super) fn close_if_lacking(&mut self, slot: usize, now_s: i64) -> bool {
        let Some(tape) =
            self.complete_tape.as_ref().filter(|tape| self.loans.slots[slot].is_lacking_from(tape))
        else {
            return false;
        };
        let closing = LoanFacts { open: Some(false), ..LoanFacts::default() };
        self.absorb_loan(slot, &closing, &mut FactWriter::new(tape.clone()), now_s);
        true
    }

    /// Returns the slots of the loans that the tape lacks. There are none if a later tape has come before it.
    fn take_complete_tape(&mut self, writer: &mut FactWriter) -> Vec<usize> {
        if self.complete_tape.as_ref().is_some_and(|latest| *latest >= writer.stamp) {
            return Vec::new();
        }
        writer.applied = true;
        self.complete_tape = Some(writer.stamp.clone());
        let slots = self.loans.slots.iter().enumerate();
        slots.filter(|(_, loan)| loan.is_lacking_from(&writer.stamp)).map(|(slot, _)| slot).collect()
    }

    /// It leaves the view behind.
    pub(super) fn absorb_complete_tape(&mut self, writer: &mut FactWriter, now_s: i64) {
        for slot in self.take_complete_tape(writer) {
            self.close_if_lacking(slot, now_s);
        }
    }

    pub(super) fn merge_complete_tape(
        &mut self,
        writer: &mut FactWriter,
        now_s: i64,
        all: &mut Vec<Change>,
    ) -> Closings {
        let mut closings = Closings::default();
        for slot in self.take_complete_tape(writer) {
            let mut changes = Vec::new();
            self.change_loan(slot, &mut changes, |book| {
                closings.count += u64::from(book.close_if_lacking(slot, now_s));
            });
            closings.doubted.extend(self.loans.slots[slot].doubt_of_closing());
            self.commit(&mut changes);
            all.append(&mut changes);
        }
        closings
    }
}
