//! Default losses over several years.

mod lives;
mod outcome;
mod paths;
mod plan;
mod projection;

pub use plan::{HorizonPlan, MAX_YEARS, Process};
pub use projection::{Horizon, Measures, Year, horizon};
