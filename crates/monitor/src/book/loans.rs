//! The loans' facts, by id, in slots that a sweep can walk while events go on.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};
use tailwatch_risk::portfolio::Text;

use super::event::Terms;
use super::fact::Fact;

#[derive(Debug, Clone, Default)]
pub struct Loan {
    /// Empty in a free slot.
    pub id: Text,
    pub terms: Fact<Terms<u32>>,
    pub drawn: Fact<f64>,
    pub undrawn: Fact<f64>,
    pub lgd: Fact<f64>,
    pub open: Fact<bool>,
    /// When an event last changed it, by the receiver's clock, in seconds since 1970.
    pub touched_s: i64,
}

impl Loan {
    pub fn is_closed(&self) -> bool {
        self.open.get() == Some(&false)
    }
}

#[derive(Debug, Clone, Default)]
pub struct Loans {
    pub slots: Vec<Loan>,
    free: Vec<u32>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl Loans {
    pub fn find(&self, id: &str) -> Option<usize> {
        let found = self.index.find(self.hasher.hash_one(id), |slot| self.slots[*slot as usize].id == id);
        found.map(|slot| *slot as usize)
    }

    pub fn reserve(&mut self, more: usize) {
        let Self { slots, index, hasher, .. } = self;
        slots.reserve(more);
        index.reserve(more, |slot| hasher.hash_one(slots[*slot as usize].id.as_str()));
    }

    /// The loan's slot, made if need be.
    pub fn slot(&mut self, id: &Text) -> usize {
        self.find(id).unwrap_or_else(|| {
            let Self { slots, free, index, hasher } = self;
            let slot = free.pop().unwrap_or_else(|| {
                slots.push(Loan::default());
                slots.len() as u32 - 1
            });
            slots[slot as usize].id = id.clone();
            index.insert_unique(hasher.hash_one(id.as_str()), slot, |s| {
                hasher.hash_one(slots[*s as usize].id.as_str())
            });
            slot as usize
        })
    }

    pub fn forget(&mut self, slot: usize) {
        let loan = std::mem::take(&mut self.slots[slot]);
        if let Ok(entry) =
            self.index.find_entry(self.hasher.hash_one(loan.id.as_str()), |s| *s as usize == slot)
        {
            let (freed, _) = entry.remove();
            self.free.push(freed);
        }
    }
}
