//! Retail loans that default one by one, and the customers that hold them.
//!
//! To the engines such a *facility* is an obligor of its own, with a number and a position. Limits and reports take a
//! *customer* together with its facilities. An obligor without any is a customer too.

use smallvec::SmallVec;

use crate::QuickMap;
use crate::portfolio::Change;

#[derive(Debug, Clone, Default)]
struct OfCustomer {
    facilities: SmallVec<[u32; 4]>,
    performing: u32,
}

/// A clone is a snapshot.
#[derive(Debug, Clone, Default)]
pub(super) struct Facilities {
    by_customer: QuickMap<u32, OfCustomer>,
    /// The most that one customer has.
    pub most: usize,
    /// The performing obligors that are not their customer's first.
    pub further_performing: i64,
}

impl Facilities {
    pub fn of(&self, customer: u32) -> &[u32] {
        if self.most == 0 {
            return &[];
        }
        self.by_customer.get(&customer).map_or(&[], |entry| &entry.facilities)
    }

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
        } else if let Some(customer) = before.customer {
            // It has been forgotten.
            let own = is_performing(customer);
            let entry = self.by_customer.entry(customer).or_default();
            entry.facilities.retain(|facility| *facility != change.obligor);
            self.further_performing -= further(own, entry.performing);
            entry.performing -= u32::from(before.is_performing());
            self.further_performing += further(own, entry.performing);
            if entry.facilities.is_empty() {
                self.by_customer.remove(&customer);
            }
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
