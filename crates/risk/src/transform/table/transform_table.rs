//! A row of frequencies for each scenario, and how work on it is cut up.

use std::ops::Range;

use rayon::prelude::*;

use super::kernel;
use super::kernel::{LargeTerm, Pack};
use super::large_name::LargeGroup;
use crate::model::{FactorScenarios, Levels};

/// A tile of this many packs (256 KiB) stays in the second-level cache.
const TILE_PACKS: usize = 2048;
/// Less work than this, in packs, is done on the calling thread: the event path must not wait for the pool.
const PARALLEL_PACKS: usize = 1 << 20;
/// The sums of this many segments stay in the second-level cache together.
const SEGMENTS_AT_ONCE: usize = 4;

#[derive(Debug, Clone)]
pub struct TransformTable {
    pub packs: Vec<Pack>,
    /// Packs in a row.
    pub width: usize,
    /// Rows in a tile. A tile never spans two blocks of scenarios.
    tile: usize,
}

impl TransformTable {
    pub fn filled(value: Pack, scenarios: &FactorScenarios, width: usize) -> Self {
        let tile = (TILE_PACKS / width).next_power_of_two().clamp(4, scenarios.count() / scenarios.blocks);
        Self { packs: vec![value; scenarios.count() * width], width, tile }
    }

    /// With a row for each of a segment's levels. It is one tile.
    pub fn by_level(value: Pack, levels: &Levels, width: usize) -> Self {
        Self { packs: vec![value; levels.count() * width], width, tile: levels.count() }
    }

    pub fn rows(&self) -> usize {
        self.packs.len() / self.width
    }

    pub fn row(&self, row: usize) -> &[Pack] {
        &self.packs[row * self.width..][..self.width]
    }

    /// For each block of scenarios, `Σ π·M` over those at each of these levels.
    pub fn sums_by_block_and_level(&self, scenarios: &FactorScenarios, levels: &Levels) -> Vec<Self> {
        let of_block = |block: usize| {
            let rows = scenarios.block(block);
            let mut sums = Self::by_level(Pack::ZERO, levels, self.width);
            let packs = &self.packs[rows.start * self.width..rows.end * self.width];
            kernel::add_by_level(
                packs,
                &scenarios.weights[rows.clone()],
                &mut [(&mut sums.packs, &levels.of_scenario[rows])],
            );
            sums
        };
        (0..scenarios.blocks).map(of_block).collect()
    }

    /// For each segment, `Σ π·M` over the scenarios at each of its levels.
    pub fn sums_by_level(&self, scenarios: &FactorScenarios) -> Vec<Self> {
        let mut sums: Vec<Self> =
            scenarios.levels.iter().map(|levels| Self::by_level(Pack::ZERO, levels, self.width)).collect();
        for (sums, levels) in sums.chunks_mut(SEGMENTS_AT_ONCE).zip(scenarios.levels.chunks(SEGMENTS_AT_ONCE))
        {
            let mut targets: Vec<_> = sums
                .iter_mut()
                .zip(levels)
                .map(|(sums, levels)| (sums.packs.as_mut_slice(), levels.of_scenario.as_slice()))
                .collect();
            kernel::add_by_level(&self.packs, &scenarios.weights, &mut targets);
        }
        sums
    }

    fn tiles_per_task(&self, passes: usize) -> usize {
        if self.packs.len() * passes < PARALLEL_PACKS { usize::MAX } else { 1 }
    }

    /// `work` on each tile with its scenarios, in order. `passes` says how heavy it is.
    pub fn map<T: Send>(&self, passes: usize, work: impl Fn(Range<usize>, &[Pack]) -> T + Sync) -> Vec<T> {
        let tiles = self.packs.par_chunks(self.tile * self.width).with_min_len(self.tiles_per_task(passes));
        tiles.enumerate().map(|(i, rows)| work(i * self.tile..(i + 1) * self.tile, rows)).collect()
    }

    /// Each tile with its scenarios, in order.
    pub fn tiles(&self) -> impl Iterator<Item = (Range<usize>, &[Pack])> {
        self.packs
            .chunks(self.tile * self.width)
            .enumerate()
            .map(|(i, rows)| (i * self.tile..(i + 1) * self.tile, rows))
    }

    pub fn map_mut<T: Send>(
        &mut self,
        passes: usize,
        work: impl Fn(Range<usize>, &mut [Pack]) -> T + Sync,
    ) -> Vec<T> {
        let tile = self.tile;
        let least = self.tiles_per_task(passes);
        let tiles = self.packs.par_chunks_mut(tile * self.width).with_min_len(least);
        tiles.enumerate().map(|(i, rows)| work(i * tile..(i + 1) * tile, rows)).collect()
    }

    pub fn multiply(&mut self, groups: &[LargeGroup], poisson: bool) {
        let width = self.width;
        if !groups.is_empty() {
            self.map_mut(groups.len(), |scenarios, rows| {
                kernel::multiply(rows, width, &terms(groups, scenarios.start), poisson);
            });
        }
    }
}

pub fn terms(groups: &[LargeGroup], first: usize) -> Vec<LargeTerm<'_>> {
    groups.iter().map(|LargeGroup { large, count }| large.term(first, *count)).collect()
}

/// Adds up one row for each tile into one for each block of scenarios.
pub fn by_block(tiles: &[Vec<Pack>], blocks: usize) -> Vec<Vec<Pack>> {
    let add = |rows: &[Vec<Pack>]| {
        let mut sum = vec![Pack::ZERO; rows[0].len()];
        for row in rows {
            kernel::add(&mut sum, row);
        }
        sum
    };
    tiles.chunks(tiles.len() / blocks).map(add).collect()
}
