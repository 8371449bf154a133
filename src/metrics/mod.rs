//! Prometheus metrics. `docs/metrics.md` lists them. No label holds a loan, an obligor or a group.

mod families;
mod figures;
mod inputs;
mod process;

pub use process::Metrics;
