//! A growing array whose clones share their pages, so that a snapshot is cheap and a later change copies one page.
//!
//! `imbl::Vector` shares its structure too, but it copies 64 entries for each change, and cannot say where two clones differ.

use std::ops::{Index, IndexMut};

use triomphe::Arc;

const PAGE: usize = 8;
/// Pages in a chapter, and chapters in a volume.
const FAN: usize = 32;
const CHAPTER: usize = PAGE * FAN;
const VOLUME: usize = CHAPTER * FAN;

type Page<T> = Arc<[T; PAGE]>;
type Chapter<T> = Arc<[Page<T>; FAN]>;
type Volume<T> = Arc<[Chapter<T>; FAN]>;

/// Past its length it holds defaults, all of which share one page.
#[derive(Clone)]
pub struct Paged<T> {
    volumes: Vec<Volume<T>>,
    length: usize,
}

impl<T> Default for Paged<T> {
    fn default() -> Self {
        Self { volumes: Vec::new(), length: 0 }
    }
}

impl<T: std::fmt::Debug> std::fmt::Debug for Paged<T> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
        formatter.debug_list().entries(self).finish()
    }
}

impl<T> Paged<T> {
    pub fn len(&self) -> usize {
        self.length
    }

    pub fn is_empty(&self) -> bool {
        self.length == 0
    }

    fn page(&self, index: usize) -> &Page<T> {
        &self.volumes[index / VOLUME][index / CHAPTER % FAN][index / PAGE % FAN]
    }

    pub fn get(&self, index: usize) -> Option<&T> {
        (index < self.length).then(|| &self.page(index)[index % PAGE])
    }

    /// As `get`, and also brings into the processor's cache what changing the entry looks at.
    pub fn warm_up(&self, index: usize) -> Option<&T> {
        let value = self.get(index)?;
        std::hint::black_box((
            self.volumes[index / VOLUME][index / CHAPTER % FAN].is_unique(),
            self.page(index).is_unique(),
        ));
        Some(value)
    }

    pub fn iter(&self) -> Entries<'_, T> {
        Entries { paged: self, next: 0, page: &[] }
    }

    /// In order, the places at which the two may differ. The work grows with their number, and hardly with the length.
    pub fn unshared_with(&self, other: &Self) -> Vec<usize> {
        let common = self.length.min(other.length);
        let mut places = Vec::new();
        let mut index = 0;
        while index < common {
            let [own, others] = [self, other].map(|paged| &paged.volumes[index / VOLUME]);
            let chapter = index / CHAPTER % FAN;
            index += if Arc::ptr_eq(own, others) {
                VOLUME
            } else if Arc::ptr_eq(&own[chapter], &others[chapter]) {
                CHAPTER
            } else {
                if !Arc::ptr_eq(self.page(index), other.page(index)) {
                    places.extend(index..common.min(index + PAGE));
                }
                PAGE
            };
        }
        places.extend(common..self.length.max(other.length));
        places
    }
}

impl<T: Clone + Default> Paged<T> {
    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        if index >= self.length {
            return None;
        }
        let volume = Arc::make_mut(&mut self.volumes[index / VOLUME]);
        let chapter = Arc::make_mut(&mut volume[index / CHAPTER % FAN]);
        let page = Arc::make_mut(&mut chapter[index / PAGE % FAN]);
        Some(&mut page[index % PAGE])
    }

    /// Lengthens it with defaults until it has this index.
    #[inline]
    pub fn reach(&mut self, index: usize) {
        while self.volumes.len() * VOLUME <= index {
            let page: Page<T> = Arc::new(std::array::from_fn(|_| T::default()));
            let chapter: Chapter<T> = Arc::new(std::array::from_fn(|_| page.clone()));
            self.volumes.push(Arc::new(std::array::from_fn(|_| chapter.clone())));
        }
        self.length = self.length.max(index + 1);
    }

    /// Lengthens it if need be.
    pub fn set(&mut self, index: usize, value: T) {
        self.reach(index);
        self[index] = value;
    }

    pub fn push(&mut self, value: T) {
        self.set(self.length, value);
    }
}

impl<T> Index<usize> for Paged<T> {
    type Output = T;

    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the index is below the length")
    }
}

impl<T: Clone + Default> IndexMut<usize> for Paged<T> {
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect("the index is below the length")
    }
}

impl<T: Clone + Default> FromIterator<T> for Paged<T> {
    fn from_iter<I: IntoIterator<Item = T>>(values: I) -> Self {
        let mut paged = Self::default();
        for value in values {
            paged.push(value);
        }
        paged
    }
}

pub struct Entries<'a, T> {
    paged: &'a Paged<T>,
    next: usize,
    /// What is left of the page that has `next`.
    page: &'a [T],
}

impl<'a, T> Iterator for Entries<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        if self.next == self.paged.length {
            return None;
        }
        if self.page.is_empty() {
            self.page = self.paged.page(self.next).as_slice();
        }
        self.next += 1;
        self.page.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.paged.length - self.next;
        (left, Some(left))
    }
}

impl<'a, T> IntoIterator for &'a Paged<T> {
    type Item = &'a T;
    type IntoIter = Entries<'a, T>;

    fn into_iter(self) -> Entries<'a, T> {
        self.iter()
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_snapshot_keeps_its_values_and_finds_every_later_change() {
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        let mut plain: Vec<u32> = (1..20_003).collect();
        let mut paged: Paged<u32> = plain.iter().copied().collect();
        for _ in 0..30 {
            let (old_plain, snapshot) = (plain.clone(), paged.clone());
            for _ in 0..10 {
                let index = rng.random_range(0..plain.len() + 2000);
                plain.resize(plain.len().max(index + 1), 0);
                plain[index] += 1;
                paged.set(index, plain[index]);
            }
            assert!(snapshot.iter().eq(&old_plain) && paged.iter().eq(&plain));

            let unshared = snapshot.unshared_with(&paged);
            let differs = |index: &usize| old_plain.get(*index) != plain.get(*index);
            assert!(unshared.iter().copied().filter(differs).eq((0..plain.len()).filter(differs)));
            assert!(unshared.len() <= 10 * PAGE + plain.len() - old_plain.len());
        }
    }
}
