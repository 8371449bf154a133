//! A quick allocation, to tell which limits are far from their thresholds.
//!
//! A large name's exact contribution costs a pass over the whole table. Its ratio to the name's per-unit price
//! changes slowly, so the ratios are kept from batch to batch, and only a few are computed anew each time.

use hashbrown::HashMap;

use super::risk::Risk;
use crate::model::{Cell, Measure};
use crate::transform::inversion::Allocation;
use crate::transform::table::{LargeGroup, LargeKey, kernel, large_key};

/// A rough contribution is trusted to this share of itself.
pub const ROUGH_MARGIN: f64 = 0.05;
/// A ratio is computed anew once ES has moved by this share since, and the oldest few in any case.
const MOVE: f64 = 0.01;
const RENEWED: usize = 2;
/// With no more large names than this, the exact allocation is as quick.
const FEW: usize = 8;
/// Rough contributions that miss ES by more than this share are not used.
const MISS: f64 = 0.003;

#[derive(Debug, Clone, Copy)]
struct Ratio {
    value: f64,
    es: f64,
    turn: u64,
}

#[derive(Debug, Default)]
pub struct Ratios {
    by_name: HashMap<LargeKey, Ratio>,
    turn: u64,
}

impl Risk {
    /// The same figures with rough contributions, if those save work and add up.
    pub fn roughly(&self, ratios: &mut Ratios) -> Option<Self> {
        let solved = self
            .distribution
            .solved
            .as_ref()
            .filter(|solved| !solved.sharpened && self.model().measure == Measure::Es)?;
        let groups = Some(&self.distribution.constituents.large).filter(|groups| groups.len() > FEW)?;
        let slopes = self.slopes();
        let mut by_cell: HashMap<Cell, f64> = HashMap::new();
        let mut price = |LargeGroup { large, .. }: &LargeGroup| {
            let slope = || kernel::weigh(&slopes.rows[0], &large.pds);
            large
                .name
                .own_cell()
                .map_or_else(slope, |cell| *by_cell.entry(cell).or_insert_with(slope))
                .max(1e-300)
        };
        let is_fresh = |ratio: &Ratio| (ratio.es / self.es.value - 1.0).abs() < MOVE;
        let known =
            |group: &LargeGroup| ratios.by_name.get(&large_key(&group.large.name)).copied().filter(is_fresh);
        let mut all: Vec<(&LargeGroup, f64, Option<Ratio>)> =
            groups.iter().map(|group| (group, price(group), known(group))).collect();
        all.sort_by_key(|entry| entry.2.map(|ratio| ratio.turn));
        let stale = all.len().min(RENEWED + all.partition_point(|entry| entry.2.is_none()));

        ratios.turn += 1;
        let exact = slopes.of_large(
            &self.distribution,
            solved,
            &all[..stale].iter().map(|entry| entry.0).collect::<Vec<_>>(),
        );
        for ((_, price, ratio), share) in all.iter_mut().zip(exact) {
            *ratio = Some(Ratio { value: share / *price, es: self.es.value, turn: ratios.turn });
        }
        ratios.by_name = all
            .iter()
            .filter_map(|(group, _, ratio)| Some((large_key(&group.large.name), (*ratio)?)))
            .collect();
        let shares =
            all.iter().map(|(group, price, ratio)| (*group, price * ratio.map_or(0.0, |ratio| ratio.value)));
        let allocation = Allocation::with_shares(&self.distribution, slopes, shares);
        if (allocation.total / self.es.value - 1.0).abs() > MISS {
            ratios.by_name.clear();
            return None;
        }
        Some(self.allocated(allocation))
    }
}
