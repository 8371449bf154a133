//! Figures between two evaluations. `docs/method.md` explains it.
//!
//! An *anchor* is an exact evaluation. Each change since then moves the figures by the anchor's slopes, and widens a *slack* that
//! says how far they may then be from another evaluation. `tail` reads the slopes off the anchor, `disturbance` measures how much
//! the changes reshape the tail, and `estimate` joins the two.

mod disturbance;
mod estimate;
mod tail;

pub use estimate::{Carried, Carry};
pub use tail::Part;
