//! Turns facts back into events, which merge into the same facts again.

use smallvec::SmallVec;
use tailwatch_risk::portfolio::NameTable;

use super::event::{Event, LoanFacts, ObligorFacts, Stamp, Terms};
use super::fact::{Fact, SharedStamp};
use super::facts::Facts;
use super::loans::Loan;
use super::merge::{spell_grade, spell_key, spell_terms};
use super::obligors::ObligorState;

impl Facts {
    /// Each event comes with the second at which it was received.
    pub fn restate(&self, emit: &mut impl FnMut(Event, i64)) {
        for (obligor, number) in self.obligors.iter().zip(0..) {
            self.restate_obligor(obligor, number, emit);
        }
        for loan in &self.loans {
            self.restate_loan(loan, emit);
        }
    }

    fn restate_obligor(&self, obligor: &ObligorState, number: u32, emit: &mut impl FnMut(Event, i64)) {
        let ObligorState {
            segment, grade, group, country, multinational, defaulted, market, touched_s, ..
        } = obligor;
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
                id: self.ids.name(number),
                segment: segment.set_by(stamp).map(|label| self.labels.name(*label)),
                grade: grade.set_by(stamp).map(|grade| spell_grade(&self.labels, grade)),
                group: name(&self.key_names.groups, group),
                country: name(&self.key_names.countries, country),
                multinational: multinational.set_by(stamp).copied(),
                defaulted: defaulted.set_by(stamp).copied(),
                market: market.set_by(stamp).cloned(),
                named_loan: None,
            };
            emit(Event { stamp: stamp.clone(), loan: None, obligor: Some(facts) }, *touched_s);
        }
    }

    fn restate_loan(&self, loan: &Loan, emit: &mut impl FnMut(Event, i64)) {
        let Loan { id, terms, drawn, undrawn, lgd, open, touched_s } = loan;
        for stamp in distinct([open.stamp(), terms.stamp(), drawn.stamp(), undrawn.stamp(), lgd.stamp()]) {
            let facts = LoanFacts {
                id: id.clone(),
                terms: terms.set_by(stamp).map(|terms| {
                    spell_terms([&self.ids, &self.labels, &self.key_names.desks], &Terms::from(*terms))
                }),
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

fn distinct<const N: usize>(stamps: [Option<&SharedStamp>; N]) -> SmallVec<[&Stamp; 7]> {
    let mut found = SmallVec::new();
    for stamp in stamps.into_iter().flatten() {
        if !found.contains(&&**stamp) {
            found.push(&**stamp);
        }
    }
    found
}
