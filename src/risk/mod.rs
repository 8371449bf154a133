//! The engines that turn a book into a loss distribution. `docs/method.md` explains the method.
//!
//! Given the factors, obligors are independent, so the loss transform `M(z) = E[e^{zL}]` is a product with
//! one term for each. It is kept for a table of scenarios by frequencies, and an event replaces one term.

mod add_on;
mod allocation;
mod census;
mod deviation;
mod effort;
mod engine;
mod figures;
mod fit;
mod grid;
mod inversion;
pub mod kernel;
mod large;
pub mod montecarlo;
mod plan;
mod powers;
mod rough;
mod state;
mod table;
mod tally;
mod whatif;

pub use add_on::{AddOn, AddOnShare};
pub use allocation::balance;
pub use effort::AccuracyTarget;
pub use engine::Engine;
pub use figures::{Resolution, Risk};
pub use inversion::Estimate;
pub use rough::{ROUGH_MARGIN, Ratios};
pub use tally::CellSums;
pub use whatif::PositionChange;
