//! Prometheus metrics. `docs/metrics.md` lists them. No label holds a loan, an obligor or a group.

mod figures;
mod inputs;
mod process;
mod sheet;

pub use process::Metrics;
