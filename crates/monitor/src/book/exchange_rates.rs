//! Exchange rates that arrive as events. The latest counts in the place of the config's.

use std::sync::Arc;

use tailwatch_risk::book::ExchangeRate;
use tailwatch_risk::portfolio::{Change, plain_label};

use super::event::RateFacts;
use super::fact::FactWriter;
use super::merge::Book;

impl Book {
    pub(super) fn absorb_rate(&mut self, facts: &RateFacts, writer: &mut FactWriter) {
        let currency = plain_label(&facts.currency);
        let facts = RateFacts { currency: currency.clone(), ..facts.clone() };
        self.rates.entry(currency).or_default().merge_by(Some(facts), writer, RateFacts::clone);
    }

    pub(super) fn copy_rates_to_view(&mut self) {
        let base = self.view.catalog.currency.as_deref().map(plain_label);
        let in_force = self.rates.iter().filter_map(|(currency, fact)| {
            let rate = fact.get().filter(|facts| facts.base == base)?.rate;
            Some((currency.clone(), ExchangeRate { rate, time: fact.stamp()?.time() }))
        });
        self.view.exchange_rates = Arc::new(in_force.collect());
    }

    /// Brings the view up to the rates in the facts. It visits every loan, and values anew those whose rate has changed.
    pub(super) fn revalue_currencies(&mut self) -> Vec<Change> {
        self.look_up_labels();
        let mut at_other_rates = self.meanings.clone();
        self.copy_rates_to_view();
        self.look_up_labels();

        let has_moved = |label: u32| {
            at_other_rates
                .get(label as usize)
                .is_some_and(|old| old.fx_rate != self.meanings[label as usize].fx_rate)
        };
        if !(0..at_other_rates.len() as u32).any(has_moved) {
            return Vec::new();
        }
        let mut loans = Vec::new();
        for (slot, loan) in self.loans.slots.iter().enumerate().filter(|(_, loan)| !loan.is_closed()) {
            if let Some(terms) = loan.stated_terms().filter(|terms| terms.currency.is_some_and(has_moved)) {
                loans.push((terms.obligor, slot));
            }
        }
        loans.sort_unstable();

        let mut all = Vec::new();
        for of_obligor in loans.chunk_by(|(one, _), (other, _)| one == other) {
            let mut changes = Vec::new();
            // The loans go out at the old rates, and come back at the new.
            for sign in [-1, 1] {
                std::mem::swap(&mut self.meanings, &mut at_other_rates);
                for (_, slot) in of_obligor {
                    self.count_loan(*slot, sign, &mut changes);
                }
            }
            self.commit(&mut changes);
            all.append(&mut changes);
        }
        all
    }
}
