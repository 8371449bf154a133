//! What makes obligors default together, and what each loses when it does.

mod basel;
mod contagion;
mod correlation;
mod credit_model;
mod credit_name;
mod dependence;
mod factor_scenarios;
mod joint;
mod levels;
mod migration;
mod mixing;
mod settings;
mod severity;
mod stress;

pub use contagion::{Link, reach_of};
pub use credit_model::Model;
pub use credit_name::{Cell, CreditName, RiskClass};
pub use dependence::ConditionalPd;
pub use factor_scenarios::{FactorSampler, FactorScenarios, Pds};
pub use levels::Levels;
pub use migration::{Migration, MigrationSettings};
pub use settings::{
    Definition, DependenceSettings, FactorCorrelation, Loss, Measure, ModelSettings, SegmentSettings,
};
pub use severity::Severity;
pub use stress::{BySegment, StressSettings};
