//! Names summed by cell and by size, so that "all names below a size" costs nothing per name.
//!
//! ```text
//! sums(cell, band) = Σ weight(name, cell) · powers(name)        over the names whose size is in the band
//! ```

use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;

use super::power_sums::{PowerSums, for_each_term};
use crate::model::{Cell, CreditName};

/// A range of sizes, four to a doubling.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct SizeBand(u16);

impl SizeBand {
    pub const TOP: Self = Self(u16::MAX);

    pub fn of(size: f64) -> Self {
        Self((size.to_bits() >> 50) as u16)
    }

    pub fn of_name(name: &CreditName) -> Self {
        Self::of(name.size())
    }

    /// The lowest of the four bands that share its power of two.
    pub fn doubling(self) -> Self {
        Self(self.0 & !3)
    }

    /// The smallest size in the band.
    pub fn floor(self) -> f64 {
        f64::from_bits(u64::from(self.0) << 50)
    }
}

/// One cell's sums. Keeping sizes apart also means that a giant leaves no rounding among the small.
#[derive(Debug, Clone, Default)]
struct BandedSums {
    /// In rising order of size.
    keys: Vec<BandCount>,
    /// In the same order.
    sums: Vec<PowerSums>,
}

#[derive(Debug, Clone)]
struct BandCount {
    band: SizeBand,
    members: i32,
}

impl BandedSums {
    fn below(&self, limit: SizeBand) -> PowerSums {
        let mut total = PowerSums::default();
        for (_, sum) in self.keys.iter().zip(&self.sums).take_while(|(key, _)| key.band < limit) {
            total.add(1.0, sum);
        }
        total
    }
}

#[derive(Debug, Clone, Default)]
pub struct CellSums {
    cells: IndexMap<Cell, BandedSums, DefaultHashBuilder>,
}

impl CellSums {
    /// Adds `share` of a name, or with a negative `share` takes it out again.
    pub fn add(&mut self, name: &CreditName, share: f64, poisson: bool) {
        let band = SizeBand::of_name(name);
        for_each_term(name, poisson, |cell, weight, powers| {
            let bands = self.cells.entry(cell).or_default();
            let index = bands.keys.binary_search_by_key(&band, |key| key.band).unwrap_or_else(|index| {
                bands.keys.insert(index, BandCount { band, members: 0 });
                bands.sums.insert(index, PowerSums::default());
                index
            });
            bands.keys[index].members += share.signum() as i32;
            bands.sums[index].add(share * weight, powers);
            if bands.keys[index].members == 0 {
                bands.keys.remove(index);
                bands.sums.remove(index);
            }
        });
    }

    /// Whether any name is composite, as far as its cells differ from a plain one's.
    pub fn has_composites(&self) -> bool {
        self.cells.iter().any(|(cell, bands)| !cell.is_plain() && !bands.keys.is_empty())
    }

    /// The sums of the names in bands below `limit`, for every cell that has some.
    pub(crate) fn below(&self, limit: SizeBand) -> impl Iterator<Item = (Cell, PowerSums)> {
        let has_some =
            move |(_, bands): &(&Cell, &BandedSums)| bands.keys.first().is_some_and(|key| key.band < limit);
        self.cells.iter().filter(has_some).map(move |(cell, bands)| (*cell, bands.below(limit)))
    }
}
