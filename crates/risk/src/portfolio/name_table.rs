//! Numbers for names, shared between the book's writer and its readers.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::facility_id::customer_id;
use super::label::{are_alike, plain_bytes};
use super::similar_names::SimilarNames;

/// An id or a label. Up to 24 bytes need no allocation.
pub type Text = compact_str::CompactString;

const MAX_TWINS: usize = 1000;

/// Only ever grows, so a reader's numbers stay valid. The lock is held for one lookup at a time.
#[derive(Debug, Clone, Default)]
pub struct NameTable(Arc<Layer>);

#[derive(Debug, Default)]
struct Layer {
    /// The table that has the numbers below `first`.
    below: Option<NameTable>,
    first: u32,
    own: RwLock<InternedNames>,
    similar: Mutex<SimilarNames>,
}

#[derive(Debug, Default)]
struct InternedNames {
    names: Vec<Text>,
    /// By the hash of a name's plain form, so that all its spellings are found together.
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// The numbers of the first few pairs of names that are alike.
    twins: Vec<[u32; 2]>,
}

fn hash(hasher: &DefaultHashBuilder, name: &str) -> u64 {
    hasher.hash_one(plain_bytes(name).as_slice())
}

impl InternedNames {
    fn find(&self, name: &str) -> Option<u32> {
        self.index.find(hash(&self.hasher, name), |place| self.names[*place as usize] == name).copied()
    }

    fn alike(&self, name: &str) -> impl Iterator<Item = u32> {
        self.index
            .iter_hash(hash(&self.hasher, name))
            .copied()
            .filter(|place| are_alike(&self.names[*place as usize], name))
    }
}

impl NameTable {
    /// A table that begins with the first `count` of these names, and keeps any new ones to itself.
    pub fn layered(&self, count: u32) -> Self {
        Self(Arc::new(Layer { below: Some(self.clone()), first: count, ..Layer::default() }))
    }

    pub fn count(&self) -> u32 {
        self.0.first + self.0.own.read().names.len() as u32
    }

    pub fn find(&self, name: &str) -> Option<u32> {
        let Layer { below, first, own, .. } = &*self.0;
        if let Some(below) = below
            && let Some(number) = below.find(name)
            && number < *first
        {
            return Some(number);
        }
        own.read().find(name).map(|place| first + place)
    }

    /// The numbers of the names that differ from this one at most in case and spacing.
    pub fn alike(&self, name: &str) -> SmallVec<[u32; 2]> {
        let Layer { below, first, own, .. } = &*self.0;
        let mut numbers = below.as_ref().map(|below| below.alike(name)).unwrap_or_default();
        numbers.retain(|number| *number < *first);
        numbers.extend(own.read().alike(name).map(|place| first + place));
        numbers
    }

    /// Pairs of names that are alike, of the first thousand, whose two names both pass `test`.
    pub fn twins(&self, test: impl Fn(u32) -> bool) -> Vec<[u32; 2]> {
        self.0
            .own
            .read()
            .twins
            .iter()
            .copied()
            .filter(|pair| pair.iter().all(|number| test(*number)))
            .collect()
    }

    pub fn name(&self, number: u32) -> Text {
        let Layer { below, first, own, .. } = &*self.0;
        match below {
            Some(below) if number < *first => below.name(number),
            _ => own.read().names[(number - first) as usize].clone(),
        }
    }

    /// The name's number. A new name gets the next one.
    pub fn intern(&self, name: &str) -> u32 {
        self.find(name).unwrap_or_else(|| self.add(name))
    }

    /// The same for a label, which keeps the spelling that it first came in.
    pub fn intern_label(&self, label: &str) -> u32 {
        self.alike(label).first().copied().unwrap_or_else(|| self.add(label))
    }

    fn add(&self, name: &str) -> u32 {
        let first = self.0.first;
        let InternedNames { names, index, hasher, twins } = &mut *self.0.own.write();
        let place = names.len() as u32;
        let own_hash = hash(hasher, name);
        for other in index.iter_hash(own_hash) {
            if twins.len() < MAX_TWINS && are_alike(&names[*other as usize], name) {
                twins.push([first + other, first + place]);
            }
        }
        names.push(name.into());
        index.insert_unique(own_hash, place, |place| hash(hasher, &names[*place as usize]));
        first + place
    }

    /// A known name that `name` could be another spelling of. The first call indexes every name, and later ones only
    /// the new names.
    pub fn similar_to(&self, name: &str) -> Option<Text> {
        let mut similar = self.0.similar.lock();
        for number in similar.count()..self.count() {
            similar.add(&self.name(number));
        }
        similar
            .find(name)
            .map(|number| Text::from(customer_id(&self.name(number))))
            .filter(|known| known != name)
    }
}
