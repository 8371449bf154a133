//! Numbers for names, shared between the book's writer and its readers.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::{Mutex, RwLock};

use super::similar_names::SimilarNames;

/// An id or a label. Up to 24 bytes need no allocation.
pub type Text = compact_str::CompactString;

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
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl InternedNames {
    fn find(&self, name: &str) -> Option<u32> {
        self.index.find(self.hasher.hash_one(name), |place| self.names[*place as usize] == name).copied()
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

    pub fn name(&self, number: u32) -> Text {
        let Layer { below, first, own, .. } = &*self.0;
        match below {
            Some(below) if number < *first => below.name(number),
            _ => own.read().names[(number - first) as usize].clone(),
        }
    }

    /// The name's number. A new name gets the next one.
    pub fn intern(&self, name: &str) -> u32 {
        self.find(name).unwrap_or_else(|| {
            let InternedNames { names, index, hasher } = &mut *self.0.own.write();
            let place = names.len() as u32;
            names.push(name.into());
            index.insert_unique(hasher.hash_one(name), place, |place| {
                hasher.hash_one(names[*place as usize].as_str())
            });
            self.0.first + place
        })
    }

    /// A known name that `name` could be another spelling of. The first call indexes every name, and later ones only
    /// the new names.
    pub fn similar_to(&self, name: &str) -> Option<Text> {
        let mut similar = self.0.similar.lock();
        for number in similar.count()..self.count() {
            similar.add(&self.name(number));
        }
        similar.find(name).map(|number| self.name(number)).filter(|known| known != name)
    }
}
