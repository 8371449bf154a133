//! Retail loans that default one by one, and the customers that hold them.
//!
//! To the engines such a *facility* is an obligor of its own, with a number and a position. Limits and reports take a
//! *customer* together with its facilities. An obligor without any is a customer too.

use compact_str::format_compact;
use smallvec::SmallVec;

use super::name_table::Text;
use super::position::{Change, Position};
use super::view::BookView;

/// No event's text can hold a control character.
const SEPARATOR: char = '\u{1f}';

pub fn facility_id(customer: &str, loan: &str) -> Text {
    format_compact!("{customer}{SEPARATOR}{loan}")
}

/// A facility's customer and loan.
pub fn split_facility_id(id: &str) -> Option<(&str, &str)> {
    id.split_once(SEPARATOR)
}

/// The id itself, unless it is a facility's.
pub fn customer_id(id: &str) -> &str {
    split_facility_id(id).map_or(id, |(customer, _)| customer)
}

#[derive(Debug, Clone, Default)]
struct OfCustomer {
    facilities: SmallVec<[u32; 4]>,
    performing: u32,
}

/// A clone is a snapshot.
#[derive(Debug, Clone, Default)]
pub(super) struct Facilities {
    by_customer: imbl::HashMap<u32, OfCustomer>,
    /// The most that one customer has.
    most: usize,
    /// The performing obligors that are not their customer's first.
    further_performing: i64,
}

impl Facilities {
    /// `is_performing` says whether a customer's own position is.
    pub fn apply(&mut self, change: &Change, is_performing: impl Fn(u32) -> bool) {
        let before = &change.before.position;
        let after = &change.after.position;
        let further = |own: bool, facilities: u32| (i64::from(own) + i64::from(facilities) - 1).max(0);
        if let Some(customer) = after.customer {
            let own = is_performing(customer);
            let entry = self.by_customer.entry(customer).or_default();
            if before.customer.is_none() {
                entry.facilities.push(change.obligor);
                self.most = self.most.max(entry.facilities.len());
            }
            self.further_performing -= further(own, entry.performing);
            entry.performing =
                entry.performing + u32::from(after.is_performing()) - u32::from(before.is_performing());
            self.further_performing += further(own, entry.performing);
        } else if self.most > 0
            && let Some(entry) = self.by_customer.get(&change.obligor)
        {
            self.further_performing += further(after.is_performing(), entry.performing)
                - further(before.is_performing(), entry.performing);
        }
    }
}

impl Change {
    /// The number of the customer whose holding, or facility, changed.
    pub fn customer(&self) -> u32 {
        self.after.position.customer.unwrap_or(self.obligor)
    }
}

impl BookView {
    pub fn facilities_of(&self, customer: u32) -> &[u32] {
        if self.facilities.most == 0 {
            return &[];
        }
        self.facilities.by_customer.get(&customer).map_or(&[], |entry| &entry.facilities)
    }

    /// The customer's own number, and then its facilities'.
    pub fn obligors_of(&self, customer: u32) -> impl Iterator<Item = u32> + Clone {
        std::iter::once(customer).chain(self.facilities_of(customer).iter().copied())
    }

    pub fn positions_of(&self, customer: u32) -> impl Iterator<Item = &Position> {
        self.obligors_of(customer).filter_map(|obligor| self.positions.get(obligor as usize))
    }

    pub fn customer_of(&self, obligor: u32) -> u32 {
        self.positions.get(obligor as usize).and_then(|position| position.customer).unwrap_or(obligor)
    }

    /// In order.
    pub fn customers(&self) -> impl Iterator<Item = u32> {
        (0..)
            .zip(&self.positions)
            .filter(|(_, position)| position.customer.is_none())
            .map(|(number, _)| number)
    }

    /// No customer is more obligors than this.
    pub fn most_obligors_of_a_customer(&self) -> usize {
        self.facilities.most + 1
    }

    pub fn performing_customers(&self) -> i64 {
        self.totals.portfolio.obligors - self.facilities.further_performing
    }

    /// The rating that a customer's limits go by: its own, or else the worst of its open facilities'.
    pub fn customer_grade(&self, customer: u32) -> Option<u16> {
        let open = self.positions_of(customer).filter(|position| position.amounts.loans > 0);
        self.positions
            .get(customer as usize)?
            .grade
            .or_else(|| open.filter_map(|position| position.grade).max())
    }

    /// An obligor's id, or for a facility `Aster (loan K2)`.
    pub fn shown_name(&self, obligor: u32) -> String {
        let id = self.obligors.name(obligor);
        match split_facility_id(&id) {
            Some((customer, loan)) => format!("{customer} (loan {})", loan.trim_start_matches('\0')),
            None => id.into(),
        }
    }
}
