//! What makes obligors default together, and what each loses when it does.

mod basel;
mod correlation;
mod credit;
mod dependence;
mod mixing;
mod name;
pub mod normal;
mod scenarios;
mod settings;
mod severity;
mod stress;

pub use credit::Model;
pub use dependence::Curve;
pub use name::{Cell, Class, Name};
pub use scenarios::{Pds, Sampler, Scenarios};
pub use settings::{DependenceSettings, Measure, ModelSettings, SegmentSettings};
pub use severity::Severity;
pub use stress::StressSettings;
