//! Names summed by cell and by size, so that "all names below a size" costs nothing per name.

use hashbrown::DefaultHashBuilder;
use indexmap::IndexMap;

use super::powers::PowerSums;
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
        Self::of(name.severity.reach())
    }

    /// The smallest size in the band.
    pub fn floor(self) -> f64 {
        f64::from_bits(u64::from(self.0) << 50)
    }
}

/// One cell's sums. Keeping sizes apart also means that a giant leaves no rounding among the small.
#[derive(Debug, Clone, Default)]
struct BandedSums {
    /// Rising, each with its number of members.
    keys: Vec<(SizeBand, i32)>,
    sums: Vec<PowerSums>,
}

impl BandedSums {
    fn below(&self, limit: SizeBand) -> PowerSums {
        let mut total = PowerSums::default();
        self.keys
            .iter()
            .zip(&self.sums)
            .take_while(|(key, _)| key.0 < limit)
            .for_each(|(_, sum)| total.add(1.0, sum));
        total
    }
}

#[derive(Debug, Clone, Default)]
pub struct CellSums {
    cells: IndexMap<Cell, BandedSums, DefaultHashBuilder>,
}

impl CellSums {
    /// Adds `share` of a name, or with a negative `share` takes it out again. `touch` hears of each cell.
    pub fn add(
        &mut self,
        name: &CreditName,
        share: f64,
        poisson: bool,
        mut touch: impl FnMut(Cell, SizeBand),
    ) {
        let (powers, band) = (PowerSums::of(&name.severity, poisson), SizeBand::of_name(name));
        for (cell, weight) in name.cells() {
            let bands = self.cells.entry(cell).or_default();
            let index = bands.keys.binary_search_by_key(&band, |key| key.0).unwrap_or_else(|index| {
                bands.keys.insert(index, (band, 0));
                bands.sums.insert(index, PowerSums::default());
                index
            });
            bands.keys[index].1 += share.signum() as i32;
            bands.sums[index].add(share * weight, &powers);
            if bands.keys[index].1 == 0 {
                bands.keys.remove(index);
                bands.sums.remove(index);
            }
            touch(cell, band);
        }
    }

    /// The sum of a cell's names in bands below `limit`.
    pub(super) fn cell_below(&self, cell: Cell, limit: SizeBand) -> PowerSums {
        self.cells.get(&cell).map(|bands| bands.below(limit)).unwrap_or_default()
    }

    /// The same for every cell that has such names.
    pub(super) fn below(&self, limit: SizeBand) -> impl Iterator<Item = (Cell, PowerSums)> {
        let has_some =
            move |(_, bands): &(&Cell, &BandedSums)| bands.keys.first().is_some_and(|key| key.0 < limit);
        self.cells.iter().filter(has_some).map(move |(cell, bands)| (*cell, bands.below(limit)))
    }
}
