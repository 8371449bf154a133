//! Turns the book back into events: a snapshot is a compacted log.

use std::sync::Arc;

use smallvec::SmallVec;
use tailwatch_risk::portfolio::NameTable;

use super::event::{Event, LoanFacts, ObligorFacts, Stamp};
use super::fact::Fact;
use super::loans::Loan;
use super::merge::{Book, spell_grade, spell_key, spell_terms};
use super::obligors::ObligorState;

impl Book {
    /// Restates one entry of the book as events, each with the time that it was received. Entry `2n` is
    /// obligor `n` and entry `2n + 1` is loan slot `n`. Returns false past the last entry.
    ///
    /// Because merging is idempotent, entries restated over many batches, followed by the events that
    /// came meanwhile, still give the whole book.
    pub fn restate(&self, entry: usize, emit: &mut impl FnMut(Event, i64)) -> bool {
        let index = entry / 2;
        match (entry % 2, self.obligors.states.get(index), self.loans.slots.get(index)) {
            (_, None, None) => return false,
            (0, Some(obligor), _) => self.restate_obligor(obligor, index as u32, emit),
            (1, _, Some(loan)) => self.restate_loan(loan, emit),
            _ => {}
        }
        true
    }

    /// Forgets that entry if it is a closed loan that no event has touched since `before_s`.
    pub fn forget_if_closed(&mut self, entry: usize, before_s: i64) {
        let expired = |loan: &Loan| loan.is_closed() && loan.touched_s < before_s;
        if entry % 2 == 1 && self.loans.slots.get(entry / 2).is_some_and(expired) {
            self.loans.forget(entry / 2);
        }
    }

    fn restate_obligor(&self, obligor: &ObligorState, number: u32, emit: &mut impl FnMut(Event, i64)) {
        let ObligorState { segment, grade, group, country, multinational, defaulted, market, customer: _ } =
            obligor;
        for stamp in distinct([
            segment.stamp(),
            grade.stamp(),
            group.stamp(),
            country.stamp(),
            multinational.stamp(),
            defaulted.stamp(),
            market.stamp(),
        ]) {
            let name = |names: &NameTable, fact: &Fact<Option<u32>>| {
                fact.set_by(stamp).map(|key| spell_key(names, *key))
            };
            let facts = ObligorFacts {
                id: self.view.obligors.name(number),
                segment: segment.set_by(stamp).map(|label| self.view.labels.name(*label)),
                grade: grade.set_by(stamp).map(|grade| spell_grade(&self.view, grade)),
                group: name(&self.view.key_names.groups, group),
                country: name(&self.view.key_names.countries, country),
                multinational: multinational.set_by(stamp).copied(),
                defaulted: defaulted.set_by(stamp).copied(),
                market: market.set_by(stamp).cloned(),
                named_loan: None,
            };
            emit(Event { stamp: stamp.clone(), loan: None, obligor: Some(facts) }, 0);
        }
    }

    fn restate_loan(&self, loan: &Loan, emit: &mut impl FnMut(Event, i64)) {
        let Loan { id, terms, drawn, undrawn, lgd, open, touched_s } = loan;
        for stamp in distinct([open.stamp(), terms.stamp(), drawn.stamp(), undrawn.stamp(), lgd.stamp()]) {
            let facts = LoanFacts {
                id: id.clone(),
                terms: terms.set_by(stamp).map(|terms| spell_terms(&self.view, terms)),
                drawn: drawn.set_by(stamp).copied(),
                undrawn: undrawn.set_by(stamp).copied(),
                lgd: lgd.set_by(stamp).copied(),
                open: open.set_by(stamp).copied(),
                ..LoanFacts::default()
            };
            emit(Event { stamp: stamp.clone(), loan: Some(facts), obligor: None }, *touched_s);
        }
    }
}

fn distinct<const N: usize>(stamps: [Option<&Arc<Stamp>>; N]) -> SmallVec<[&Stamp; 7]> {
    let mut found = SmallVec::new();
    for stamp in stamps.into_iter().flatten() {
        if !found.contains(&&**stamp) {
            found.push(&**stamp);
        }
    }
    found
}
