//! Tells any thread that a loan id is surely new, so that a quote for it need not wait for the book's own thread.
//!
//! It is a Bloom filter with two bits for each id, both in one word. Ids are never taken out, so it errs only towards "may
//! be known": for about 1 id in 200 at a million loans, and 1 in 5 at ten million.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use xxhash_rust::xxh3::xxh3_64;

use super::merge::Book;

/// 4 MiB.
const WORDS: usize = 1 << 19;

/// Clones share their bits.
#[derive(Clone)]
pub struct LoanIdFilter(Arc<[AtomicU64]>);

impl std::fmt::Debug for LoanIdFilter {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.write_str("LoanIdFilter")
    }
}

impl LoanIdFilter {
    pub fn of(book: &Book) -> Self {
        let filter = Self((0..WORDS).map(|_| AtomicU64::new(0)).collect());
        for loan in &book.loans.slots {
            filter.add(&loan.id);
        }
        filter
    }

    /// A view that has the loan must be shared after this. That orders the two for its readers.
    pub fn add(&self, id: &str) {
        let (word, bits) = self.place(id);
        word.fetch_or(bits, Ordering::Relaxed);
    }

    pub fn may_have(&self, id: &str) -> bool {
        let (word, bits) = self.place(id);
        word.load(Ordering::Relaxed) & bits == bits
    }

    fn place(&self, id: &str) -> (&AtomicU64, u64) {
        let hash = xxh3_64(id.as_bytes());
        let bits = (1 << (hash % 64)) | (1 << (hash / 64 % 64));
        (&self.0[(hash >> 32) as usize % WORDS], bits)
    }
}
