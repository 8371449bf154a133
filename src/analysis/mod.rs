//! What is worked out beside economic capital, or from it.

mod backtest;
pub mod calibrate;
mod compare;
mod concentration;
mod conditional;
mod experience;
mod horizon;
mod optimize;
mod regulatory;
mod watch_list;

pub use backtest::{BacktestLine, backtest};
pub use compare::{Comparison, compare};
pub use concentration::Concentration;
pub use conditional::{GivenDefault, given_default};
pub use experience::{AtRisk, Experience};
pub use horizon::{Horizon, HorizonPlan, MAX_YEARS, Measures, Process, Year, horizon};
pub use optimize::{FrontierPoint, Objective, OptimizationGoal, Relief, optimize, reliefs, scaled};
pub use regulatory::Regulatory;
pub use watch_list::{Watched, watch_list};
