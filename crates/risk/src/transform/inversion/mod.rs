//! Step 3: from the table to VaR, ES, the standard deviation and Euler's shares.

mod distribution;
mod euler;
mod solve;
mod std_dev;

pub use distribution::{
    Constituents, LossDistribution, QuoteBasis, ScenarioTransforms, SolvedTransform, no_loss,
};
pub use euler::{Allocation, Sensitivities};
pub use solve::{BlockSums, Exceedance, OutsideGrid, solve};
pub use std_dev::std_dev;
