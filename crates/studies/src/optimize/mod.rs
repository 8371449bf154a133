//! The best scaling of a book's segments.

mod constraints;
mod program;
mod search;

pub use program::ScaleRange;
pub use search::{FrontierPoint, Objective, OptimizationGoal, Optimum, Relief, optimize, reliefs, scaled};
