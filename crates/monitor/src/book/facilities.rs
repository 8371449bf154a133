//! Which facts hold for a facility, and which for its customer.
//!
//! A loan in a segment that is `by_facility` is booked to an obligor of its own. So is a migration, a default or a cure that
//! names a loan. That event may come before the loan's origination, so what it is about is decided only when facts are read: the
//! one facility if that has been lent, and otherwise all the customer's loans.

use smallvec::SmallVec;
use tailwatch_risk::portfolio::{Catalog, StatedGrade, Text, customer_id, facility_id, split_facility_id};

use super::event::{Event, Grade};
use super::fact::Fact;
use super::merge::Book;
use super::rejection::{Code, Rejection};

/// Puts the facility's id in the place of its customer's, if the event may be about one.
pub fn route_to_facility(event: &mut Event, catalog: &Catalog) {
    let Some(obligor) = event.obligor.as_mut().filter(|facts| !facts.id.is_empty()) else { return };
    let named_loan = obligor.named_loan.take();
    if !catalog.has_facilities() || split_facility_id(&obligor.id).is_some() {
        return;
    }
    if let Some(loan) = &mut event.loan {
        if let Some(terms) = &mut loan.terms
            && obligor.segment.as_ref().is_some_and(|segment| catalog.is_by_facility(segment))
        {
            obligor.id = facility_id(&obligor.id, &loan.id);
            terms.obligor = obligor.id.clone();
        }
    } else if named_loan.is_some() || obligor.grade.as_ref().is_some_and(|grade| *grade != Grade::NONE) {
        // A new grade for all loans is kept under the empty loan id, apart from the grades that come with the customer's own loans.
        obligor.id = facility_id(&obligor.id, &named_loan.unwrap_or_default());
    }
}

/// The latest of the facts that bear on an obligor's creditworthiness.
pub(super) struct CreditFacts<'a> {
    pub grade: Option<&'a Grade<u32>>,
    pub defaulted: Option<bool>,
}

fn latest<'a, T: PartialEq>(facts: impl Iterator<Item = &'a Fact<T>>) -> Option<&'a T> {
    facts.max_by_key(|fact| fact.stamp())?.get()
}

impl Book {
    /// The customer that a loan was made to, whether or not it is still open.
    pub fn borrower_of(&self, loan: &str) -> Option<Text> {
        let obligor = self.loans.slots[self.loans.find(loan)?].obligor()?;
        Some(customer_id(&self.view.obligors.name(obligor)).into())
    }

    /// Gives an event that names only a loan its obligor, if the loan is known.
    pub fn name_borrower(&self, event: &mut Event) -> Result<(), Rejection> {
        let Some(id) = event.loan_without_obligor() else { return Ok(()) };
        let Some(loan) = self.loans.find(id).map(|slot| &self.loans.slots[slot]) else { return Ok(()) };
        if loan.provenance.has_moved && loan.terms.stamp().is_some_and(|terms| **terms > event.stamp) {
            let message =
                format!("is required, since the loan {id:?} has changed hands, perhaps after this event");
            return Err(Rejection::of_field(Code::MissingField, "obligor", message));
        }
        if let Some((borrower, facts)) = self.borrower_of(id).zip(event.obligor.as_mut()) {
            facts.id = borrower;
        }
        Ok(())
    }

    /// The grade that counts, if an open loan caps the obligor's rating: the worst of all.
    pub(super) fn capped(&self, obligor: u32, stated: StatedGrade) -> StatedGrade {
        let Some(verdicts) = &self.obligors.get(obligor).verdicts else { return stated };
        let pd_of = |rating: u16| self.view.catalog.ratings[usize::from(rating)].pd;
        let caps = verdicts
            .rating_caps
            .keys()
            .filter_map(|label| self.view.catalog.rating(&self.view.labels.name(*label)));
        let worst = caps.max_by(|one, other| pd_of(*one).total_cmp(&pd_of(*other)).then(one.cmp(other)));
        let Some(cap) = worst else { return stated };
        if stated.rating.is_none() {
            let is_worse_already = stated.pd.is_some_and(|own| own >= pd_of(cap));
            return if is_worse_already { stated } else { StatedGrade { rating: Some(cap), pd: None } };
        }
        // A rating and a PD that are stated together need not agree, and neither may get better.
        StatedGrade {
            rating: stated.rating.filter(|own| pd_of(*own) >= pd_of(cap)).or(Some(cap)),
            pd: stated.pd.map(|own| own.max(pd_of(cap))),
        }
    }

    /// The loan that a migration, a default or a cure names, if the book does not know it as that customer's.
    pub fn unknown_named_loan<'a>(&self, event: &'a Event) -> Option<&'a str> {
        let (customer, loan) =
            split_facility_id(&event.obligor.as_ref()?.id).filter(|_| event.loan.is_none())?;
        let is_known = self.borrower_of(loan).is_some_and(|borrower| borrower == customer);
        (!loan.is_empty() && !is_known).then_some(loan)
    }

    /// Those that the view has, and those that the event under way has added.
    pub(super) fn facilities(&self, customer: u32, of_event: u32) -> SmallVec<[u32; 4]> {
        let mut facilities = SmallVec::from_slice(self.view.facilities_of(customer));
        if of_event != customer && !facilities.contains(&of_event) {
            facilities.push(of_event);
        }
        facilities
    }

    pub(super) fn credit_facts(&self, obligor: u32) -> CreditFacts<'_> {
        let own = self.obligors.get(obligor);
        let customer = own.customer.unwrap_or(obligor);
        // An overlay has no facts of the loans below it, only their positions.
        let is_lent_below = |facility: u32| {
            !self.obligors.is_whole_book()
                && self
                    .view
                    .positions
                    .get(facility as usize)
                    .is_some_and(|position| position.segment.is_some())
        };
        let bearing =
            self.obligors.bearing_on(obligor).filter(|other| *other == obligor || !is_lent_below(*other));
        let bearing = bearing.map(|other| self.obligors.get(other));
        let of_customer = self.obligors.get(customer);
        let grade = latest(bearing.clone().map(|facts| &facts.grade));
        if own.has_defaulting_loan() || of_customer.has_defaulting_loan() {
            return CreditFacts { grade, defaulted: Some(true) };
        }
        let defaulted =
            latest(bearing.map(|facts| &facts.defaulted).chain([&of_customer.defaulted])).copied();
        CreditFacts { grade, defaulted }
    }
}
