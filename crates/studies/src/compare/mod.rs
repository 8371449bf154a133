//! One book under other methods, allocations, models and correlations.

mod comparison;
mod one_factor;
mod variants;

pub use comparison::{Comparison, compare};
