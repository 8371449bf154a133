//! A streaming credit-risk monitor: economic capital and limit breaches after every event.
//!
//! The product is the `tailwatch` command. Its flags, config keys, events, JSON, topics, routes and metrics are its
//! interface, and [`main`] is the only library item that is promised. `docs/architecture.md` maps the source.

mod amount;
mod analysis;
mod book;
mod cli;
mod config;
mod daemon;
mod http;
mod kafka;
mod limits;
mod metrics;
mod model;
mod monitor;
mod normal;
mod pricing;
mod recent;
mod risk;
mod secret;
mod setting;
mod store;
mod synthetic;
mod tape;

pub use cli::main;

/// For this crate's own tests and benchmarks. Nothing here is promised.
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    pub use crate::analysis::*;
    pub use crate::book::*;
    pub use crate::config::*;
    pub use crate::daemon::StoredMonitor;
    pub use crate::kafka::*;
    pub use crate::limits::*;
    pub use crate::model::*;
    pub use crate::monitor::*;
    pub use crate::pricing::*;
    pub use crate::risk::*;
    pub use crate::store::*;
    pub use crate::synthetic::*;
    pub use crate::tape::*;
}
