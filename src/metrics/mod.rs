//! Prometheus metrics. `docs/metrics.md` lists them. No label holds a loan, an obligor or a group.

mod figures;
mod process;
mod sheet;

pub use process::Metrics;
