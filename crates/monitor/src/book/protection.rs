//! A loan's guarantee and collateral: how events are merged into them, and what they come to under a catalog.
//!
//! An origination states the whole loan. So these facts count only if they are no older than the loan's terms, and older ones are
//! dropped. A loan that has none costs nothing.

use tailwatch_risk::portfolio::{Guarantee, Money, NameTable, Pledge, Text, customer_id};

use super::event::{GuaranteeTerms, ProtectionFacts};
use super::fact::FactWriter;
use super::loans::{Loan, Protection};
use super::merge::Book;

/// What protects an open loan, as far as that can be used.
#[derive(Default)]
pub(super) struct Cover {
    pub guarantee: Option<Guarantee>,
    pub collateral: Option<Pledge>,
    /// Something was stated that these two lack.
    pub has_unread: bool,
}

impl Loan {
    fn drop_protection_older_than_terms(&mut self) {
        let (Some(protection), Some(terms)) = (&mut self.protection, self.terms.stamp()) else { return };
        protection.guarantee.clear_if_older_than(terms);
        protection.collateral.clear_if_older_than(terms);
        protection.collateral_type.clear_if_older_than(terms);
        protection.unread.clear_if_older_than(terms);
        self.protection.take_if(|protection| **protection == Protection::default());
    }
}

impl Protection {
    /// Whether the origination had a field that could not be read, and no event has stated that since.
    fn has_unread_field(&self) -> bool {
        self.unread.get().is_some_and(|unread| {
            unread.other
                || (unread.guarantee && self.guarantee.get().is_none())
                || (unread.collateral && self.collateral.get().is_none())
                || (unread.collateral_type && self.collateral_type.get().is_none())
        })
    }
}

impl Book {
    /// The event's terms must have been merged.
    pub(super) fn absorb_protection(
        &mut self,
        slot: usize,
        facts: Option<&ProtectionFacts>,
        writer: &mut FactWriter,
        now_s: i64,
    ) {
        let loan = &mut self.loans.slots[slot];
        let old_guarantor = loan.guarantor();
        loan.drop_protection_older_than_terms();
        if let Some(facts) = facts
            && loan.terms.stamp().is_none_or(|terms| writer.stamp >= *terms)
        {
            self.merge_protection(slot, facts, writer);
        }
        self.obligors.move_loan(old_guarantor, self.loans.slots[slot].guarantor(), now_s);
    }

    fn merge_protection(&mut self, slot: usize, facts: &ProtectionFacts, writer: &mut FactWriter) {
        let guarantee = facts.guarantee.as_ref().map(|terms| GuaranteeTerms {
            guarantor: terms.guarantor.as_ref().map(|id| self.obligor(id)),
            share: terms.share,
        });
        let collateral_type = self.label(&facts.collateral_type);
        let view = &self.view;
        let protection = self.loans.slots[slot].protection.get_or_insert_default();
        protection.guarantee.merge_by(guarantee, writer, |terms| spell_guarantee(&view.obligors, terms));
        protection.collateral.merge(facts.collateral, writer);
        protection.collateral_type.merge_by(collateral_type, writer, |label| view.labels.name(*label));
        protection.unread.merge(facts.unread, writer);
    }

    /// `fx_rate` is the book's currency for one unit of the loan's.
    pub(super) fn cover(&self, loan: &Loan, borrower: u32, fx_rate: f64) -> Cover {
        let Some(protection) = &loan.protection else { return Cover::default() };
        let mut cover = Cover { has_unread: protection.has_unread_field(), ..Cover::default() };
        if let Some(&GuaranteeTerms { guarantor: Some(guarantor), share }) = protection.guarantee.get() {
            // A `guarantee_changed` does not name the borrower, so only the book can tell that the two are one.
            let ids = &self.view.obligors;
            if customer_id(&ids.name(borrower)) == ids.name(guarantor) {
                cover.has_unread = true;
            } else if share > 0.0 {
                cover.guarantee = Some(Guarantee { guarantor, share });
            }
        }
        if let Some(value) = protection.collateral.get().filter(|value| **value > 0.0) {
            let kind = protection.collateral_type.get().and_then(|label| self.collateral_kind(*label));
            // No exposure is larger than this, and sums must not overflow.
            let value = (value * fx_rate).min(2.0 * Money::MAX_AMOUNT);
            cover.collateral = kind.map(|kind| Pledge { kind, value });
            cover.has_unread |= kind.is_none();
        }
        cover
    }
}

pub(super) fn spell_guarantee(obligors: &NameTable, terms: &GuaranteeTerms<u32>) -> GuaranteeTerms<Text> {
    GuaranteeTerms { guarantor: terms.guarantor.map(|number| obligors.name(number)), share: terms.share }
}
