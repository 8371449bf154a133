//! Numbers for names, shared between the book's writer and its readers.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::{DefaultHashBuilder, HashTable};
use parking_lot::RwLock;

/// An id or a label. Up to 24 bytes need no allocation.
pub type Text = compact_str::CompactString;

/// Only ever grows, so a reader's numbers stay valid. The lock is held for one lookup at a time.
#[derive(Debug, Clone, Default)]
pub struct NameTable(Arc<RwLock<InternedNames>>);

#[derive(Debug, Default)]
struct InternedNames {
    names: Vec<Text>,
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
}

impl InternedNames {
    fn find(&self, name: &str) -> Option<u32> {
        self.index.find(self.hasher.hash_one(name), |number| self.names[*number as usize] == name).copied()
    }
}

impl NameTable {
    pub fn find(&self, name: &str) -> Option<u32> {
        self.0.read().find(name)
    }

    pub fn name(&self, number: u32) -> Text {
        self.0.read().names[number as usize].clone()
    }

    /// The name's number. A new name gets the next one.
    pub fn intern(&self, name: &str) -> u32 {
        self.find(name).unwrap_or_else(|| {
            let InternedNames { names, index, hasher } = &mut *self.0.write();
            let number = names.len() as u32;
            names.push(name.into());
            index.insert_unique(hasher.hash_one(name), number, |n| {
                hasher.hash_one(names[*n as usize].as_str())
            });
            number
        })
    }
}
