//! The outcomes that a lattice has blurred together with VaR, so that it cannot tell which of them are in the tail.
//!
//! ```text
//! clustering = 1 − √(P(the band below) · P(the band above)) / P(the band)
//! ```
//!
//! Where the density is even, blurring moves as much into the tail as out of it, and `clustering` is 0. It is 1 where a few
//! outcomes lie close together, far from any other. Their true order then decides what the tail holds.

use super::distribution::SolvedTransform;
use super::solve::Exceedance;

/// How far a band reaches to each side, in deviations of the lattice's noise.
const REACH: f64 = 2.5;

#[derive(Debug, Clone, Copy)]
pub struct Band {
    /// The steps to each side of VaR.
    pub reach: i32,
    /// The chance of an outcome in it.
    pub mass: f64,
    /// The part of that which the tail takes.
    pub in_tail: f64,
    pub clustering: f64,
}

impl Band {
    /// Nothing on a smooth grid.
    pub fn around_var(solved: &SolvedTransform, level: f64) -> Option<Self> {
        let grid = &solved.transforms.grid;
        let step = grid.step?;
        let reach = (REACH * solved.jitter.sqrt()).ceil() as i32 + 1;
        let width = 2 * reach + 1;
        let tail = Exceedance::new(grid, &solved.block_sums);
        // The chance of an outcome above the band that lies this many bands above VaR's.
        let above =
            |bands: i32| tail.at(solved.solution.cut.threshold + f64::from(reach + bands * width) * step);
        let mass_of = |bands: i32| (above(bands - 1) - above(bands)).max(0.0);
        let mass = mass_of(0).max(f64::MIN_POSITIVE);
        let clustering = (1.0 - (mass_of(-1) * mass_of(1)).sqrt() / mass).max(0.0);
        Some(Self { reach, mass, in_tail: (level - above(0)).clamp(0.0, mass), clustering })
    }

    /// A shift by this many steps takes an outcome clear of the others.
    pub fn width(&self) -> i32 {
        2 * self.reach + 1
    }
}
