//! Step 3: from the table to VaR, ES, the standard deviation and Euler's shares.

mod allocation;
mod band;
mod cluster_shares;
mod covariance;
mod distribution;
mod euler;
mod euler_errors;
mod grain;
mod solve;

pub use allocation::Allocation;
pub use band::Band;
pub use cluster_shares::ClusterShares;
pub use covariance::covariances;
pub use distribution::{
    Constituents, LargeTerms, LossDistribution, QuoteBasis, ScenarioTransforms, SolvedTransform, no_loss,
};
pub use euler::{Functional, Sensitivities};
pub use euler_errors::AllocationErrors;
pub use grain::{BadYear, Granule, OutcomesAtVar};
pub use solve::{BlockSums, Exceedance, OutsideGrid, Solution, sampling_error, solve};
