//! What is worked out beside economic capital, or from it.

mod compare;
mod concentration;
mod conditional;
mod horizon;
mod optimize;
mod regulatory;

pub use compare::{Comparison, compare};
pub use concentration::Concentration;
pub use conditional::{GivenDefault, given_default};
pub use horizon::{Horizon, MAX_YEARS, Measures, Plan, Process, Year, horizon};
pub use optimize::{FrontierPoint, Goal, Objective, Relief, optimize, reliefs, scaled};
pub use regulatory::Regulatory;
