//! Wires the monitor to Kafka, the store and HTTP.
//!
//! One thread owns the monitor and the store. Readers of topics, the recomputation, the publisher and the API run
//! beside it, and reach it through bounded channels.

mod currency;
mod demo;
mod driver;
mod hub;
mod ledger;
mod problems;
mod service;
mod workers;

pub use demo::{DemoFeed, demo};
pub use ledger::StoredMonitor;
pub use service::{Daemon, RunOptions, stop_signal};
