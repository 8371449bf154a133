//! Finds the number of an id by its hash. It grows one shard at a time, so no insertion waits for the whole index to be moved.

use hashbrown::HashTable;

const SHARDS: usize = 1024;
/// An index has one shard until it has this many entries.
const SPLIT_AT: usize = 4096;

/// It keeps enough of the hash to move itself, and to rule out nearly all other ids without a look at them.
#[derive(Debug, Clone, Copy)]
struct Entry {
    hash: u32,
    number: u32,
}

#[derive(Debug, Default)]
pub struct HashIndex {
    shards: Vec<HashTable<Entry>>,
}

/// The 64 bits that a shard's table goes by. It takes the lowest and the highest, and the shard is chosen by those between.
fn spread(hash: u32) -> u64 {
    (u64::from(hash) << 32) | u64::from(hash)
}

impl HashIndex {
    fn shard(&self, hash: u32) -> usize {
        (hash >> 15) as usize & self.shards.len().saturating_sub(1)
    }

    /// The numbers that have this hash. Now and then one belongs to another id.
    pub fn candidates(&self, hash: u32) -> impl Iterator<Item = u32> {
        let entries = self
            .shards
            .get(self.shard(hash))
            .into_iter()
            .flat_map(move |shard| shard.iter_hash(spread(hash)));
        entries.filter(move |entry| entry.hash == hash).map(|entry| entry.number)
    }

    pub fn find(&self, hash: u32, is_it: impl Fn(u32) -> bool) -> Option<u32> {
        let shard = self.shards.get(self.shard(hash))?;
        shard.find(spread(hash), |entry| entry.hash == hash && is_it(entry.number)).map(|entry| entry.number)
    }

    pub fn insert(&mut self, hash: u32, number: u32) {
        if self.shards.is_empty() {
            self.shards.push(HashTable::new());
        } else if self.shards.len() == 1 && self.shards[0].len() == SPLIT_AT {
            let only = std::mem::replace(&mut self.shards, vec![HashTable::new(); SHARDS]);
            for entry in only.into_iter().flatten() {
                self.insert(entry.hash, entry.number);
            }
        }
        let shard = self.shard(hash);
        self.shards[shard].insert_unique(spread(hash), Entry { hash, number }, |entry| spread(entry.hash));
    }

    pub fn remove(&mut self, hash: u32, number: u32) {
        let shard = self.shard(hash);
        if let Some(Ok(found)) = self
            .shards
            .get_mut(shard)
            .map(|shard| shard.find_entry(spread(hash), |entry| entry.number == number))
        {
            found.remove();
        }
    }
}
