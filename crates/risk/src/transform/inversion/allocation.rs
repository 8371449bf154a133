//! The Euler shares of all cells, large names and clusters.

use hashbrown::HashMap;
use rayon::prelude::*;

use super::cluster_shares::ClusterShares;
use super::distribution::{LossDistribution, SolvedTransform};
use super::euler::Sensitivities;
use crate::model::Cell;
use crate::transform::table::{ClusterGroup, ClusterKey, LargeGroup, LargeKey, large_key};
use crate::transform::terms::PowerSums;

/// Contributions before they are scaled to add up to the measure exactly.
#[derive(Debug)]
pub struct Allocation {
    pub(crate) cells: HashMap<Cell, PowerSums>,
    pub(crate) large: HashMap<LargeKey, f64>,
    /// By member.
    pub(crate) clusters: HashMap<ClusterKey, Vec<f64>>,
    pub(crate) segments: Vec<f64>,
    pub(crate) total: f64,
}

impl Allocation {
    pub(crate) fn new(distribution: &LossDistribution, slopes: &Sensitivities) -> Self {
        let groups: Vec<&LargeGroup> = distribution.groups().collect();
        let shares = distribution
            .solved
            .as_ref()
            .map(|solved| slopes.of_large(distribution, solved, &groups))
            .unwrap_or_default();

        let scenarios = &distribution.constituents.scenarios;
        let segments = vec![0.0; distribution.model().catalog.segments.len()];
        let mut allocation = Self {
            cells: HashMap::new(),
            large: HashMap::new(),
            clusters: HashMap::new(),
            segments,
            total: 0.0,
        };
        for (cell, powers) in &distribution.constituents.small {
            let of_cell = slopes.of_cell(scenarios, *cell);
            allocation.segments[usize::from(cell.class.segment)] += of_cell.dot(powers);
            allocation.cells.insert(*cell, of_cell);
        }
        for (LargeGroup { large, count }, share) in groups.into_iter().zip(shares) {
            let share = share.clamp(0.0, distribution.most(&large.name));
            allocation.segments[usize::from(large.name.risk.class.segment)] += f64::from(*count) * share;
            allocation.large.insert(large_key(&large.name), share);
        }
        if let Some(solved) = &distribution.solved {
            allocation.add_clusters(distribution, solved, slopes);
        }
        allocation.total = allocation.segments.iter().sum();
        allocation
    }

    fn add_clusters(
        &mut self,
        distribution: &LossDistribution,
        solved: &SolvedTransform,
        slopes: &Sensitivities,
    ) {
        /// Less work than this, in passes over the table, is done on the calling thread.
        const PARALLEL_COST: usize = 1000;
        let groups: Vec<&ClusterGroup> = distribution.clusters().collect();
        // The first look at a table can use the pool itself, so no worker may wait for it.
        if let Some(segment) = groups.iter().find_map(|group| group.cluster.levels_of) {
            distribution.by_level(solved, segment);
        }
        let least =
            if distribution.constituents.large.cost(solved.transforms.grid.step.is_some()) < PARALLEL_COST {
                usize::MAX
            } else {
                1
            };
        let shares: Vec<Vec<f64>> = groups
            .par_iter()
            .with_min_len(least)
            .map(|group| ClusterShares { distribution, solved, slopes, cluster: &group.cluster }.shares())
            .collect();
        for (ClusterGroup { cluster, count }, shares) in groups.into_iter().zip(shares) {
            for (segment, share) in cluster.segments.iter().zip(&shares) {
                self.segments[usize::from(*segment)] += f64::from(*count) * share;
            }
            self.clusters.insert(cluster.key, shares);
        }
    }
}
