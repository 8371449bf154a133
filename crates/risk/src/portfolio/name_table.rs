//! Numbers for names, shared between the book's writer and its readers.

use std::hash::BuildHasher;
use std::sync::Arc;

use hashbrown::DefaultHashBuilder;
use parking_lot::{Mutex, RwLock};
use smallvec::SmallVec;

use super::facility_id::customer_id;
use super::label::{are_alike, with_plain_bytes};
use super::similar_names::SimilarNames;
use crate::hash_index::HashIndex;
use crate::paged::Paged;

/// An id or a label. Up to 24 bytes need no allocation.
pub type Text = compact_str::CompactString;

const MAX_TWINS: usize = 1000;
/// Once this many numbers have new names, the index of similar names is made anew.
const MAX_RENAMED: usize = 100_000;

/// A number keeps its name until that is forgotten and the number freed, so a reader's numbers stay valid. The lock is held for one
/// lookup at a time.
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
    names: Paged<Text>,
    /// By the hash of a name's plain form, so that all its spellings are found together.
    index: HashIndex,
    hasher: DefaultHashBuilder,
    /// The numbers of the first few pairs of names that are alike.
    twins: Vec<[u32; 2]>,
    /// Numbers that new names may take.
    free: Vec<u32>,
    /// Those that have been taken again since the index of similar names was begun, and how often that was.
    renamed: Vec<u32>,
    era: u64,
}

impl InternedNames {
    fn hash(&self, name: &str) -> u32 {
        with_plain_bytes(name, |plain| self.hasher.hash_one(plain)) as u32
    }

    fn find(&self, name: &str) -> Option<u32> {
        self.index.find(self.hash(name), |place| self.names[place as usize] == name)
    }

    fn alike(&self, name: &str) -> impl Iterator<Item = u32> {
        self.index
            .candidates(self.hash(name))
            .filter(move |place| are_alike(&self.names[*place as usize], name))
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

    /// The name's number. A new name gets a freed one, or else the next.
    pub fn intern(&self, name: &str) -> u32 {
        self.find(name).unwrap_or_else(|| self.add(name))
    }

    /// The same for a label, which keeps the spelling that it first came in.
    pub fn intern_label(&self, label: &str) -> u32 {
        let known = match &self.0.below {
            Some(_) => self.alike(label).first().copied(),
            None => self.0.own.read().alike(label).next(),
        };
        known.unwrap_or_else(|| self.add(label))
    }

    fn add(&self, name: &str) -> u32 {
        let first = self.0.first;
        let own = &mut *self.0.own.write();
        let place = own.free.pop().unwrap_or(own.names.len() as u32);
        if (place as usize) < own.names.len() {
            if own.renamed.len() == MAX_RENAMED {
                own.renamed.clear();
                own.era += 1;
            }
            own.renamed.push(place);
        }
        let hash = own.hash(name);
        for other in own.index.candidates(hash) {
            if own.twins.len() < MAX_TWINS && are_alike(&own.names[other as usize], name) {
                own.twins.push([first + other, first + place]);
            }
        }
        own.names.set(place as usize, name.into());
        own.index.insert(hash, place);
        first + place
    }

    /// The name is found no more, but its number still gives it. Only for a table with no other below it, as are the next three.
    pub fn forget(&self, number: u32) {
        let own = &mut *self.0.own.write();
        own.index.remove(own.hash(&own.names[number as usize]), number);
        own.twins.retain(|pair| !pair.contains(&number));
    }

    /// Lets a new name take the number of a forgotten one.
    pub fn free(&self, number: u32) {
        self.0.own.write().free.push(number);
    }

    /// Gives the next number to a name, or to none. Returns false if the name has one already.
    pub fn push(&self, name: Option<&str>) -> bool {
        match name {
            Some(name) if self.find(name).is_some() => return false,
            Some(name) => _ = self.add(name),
            None => self.0.own.write().names.push(Text::default()),
        }
        true
    }

    /// For each name, a number that is nearly always its own if it has one. The lookups wait for memory together.
    pub fn guess_all<'a>(&self, names: impl Iterator<Item = &'a str>, numbers: &mut Vec<u32>) {
        let own = self.0.own.read();
        let hashes: SmallVec<[u32; 32]> = names.map(|name| own.hash(name)).collect();
        let start = numbers.len();
        numbers.extend(hashes.iter().filter_map(|hash| own.index.find(*hash, |_| true)));
        std::hint::black_box(
            numbers[start..].iter().map(|number| own.names[*number as usize].len()).sum::<usize>(),
        );
    }

    /// A known name that `name` could be another spelling of. The first call indexes every name, and later ones only
    /// the new names.
    pub fn similar_to(&self, name: &str) -> Option<Text> {
        let mut similar = self.0.similar.lock();
        let renamed = {
            let own = self.0.own.read();
            similar.begin_era(own.era);
            own.renamed[similar.renamed..].to_vec()
        };
        let name_of = |number: u32| Some(self.name(number)).filter(|name| self.find(name) == Some(number));
        similar.renamed += renamed.len();
        for number in (similar.count..self.count()).chain(renamed) {
            similar.add(number, &self.name(number), &name_of);
        }
        similar
            .find(name, &name_of)
            .map(|known| Text::from(customer_id(&known)))
            .filter(|known| known != name)
    }
}
