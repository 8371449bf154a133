//! What makes obligors default together, and what each loses when it does.

mod basel;
mod contagion;
mod correlation;
mod credit;
mod dependence;
mod joint;
mod migration;
mod mixing;
mod name;

mod scenarios;
mod settings;
mod severity;
mod stress;

pub use contagion::Link;
pub use credit::Model;
pub use dependence::ConditionalPd;
pub use migration::{Migration, MigrationSettings};
pub use name::{Cell, CreditName, RiskClass};
pub use scenarios::{FactorSampler, FactorScenarios, Pds};
pub use settings::{
    Definition, DependenceSettings, FactorCorrelation, Loss, Measure, ModelSettings, SegmentSettings,
};
pub use severity::Severity;
pub use stress::{BySegment, StressSettings};
