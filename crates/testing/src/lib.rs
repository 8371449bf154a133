//! What the other crates' tests and the benchmarks share: made-up books, a monitor with a clock that tests move, and naive
//! models to check against.
//!
//! This crate is internal to tailwatch. It promises nothing, and any item may change in any release.

pub mod exact;
pub mod loads;
pub mod naive;
pub mod naive_limits;
mod one_factor;
pub mod random;
pub mod streams;
mod support;
pub mod ties;
mod world;

pub use one_factor::*;
pub use support::*;
pub use world::*;
