//! All integration tests, in one binary so that the crate is linked once.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accuracy;
mod book;
mod broker;
mod commands;
mod crashes;
mod daemon;
mod exact;
mod limits;
mod monitoring;
mod naive;
mod pricing;
mod properties;
mod published;
mod recompute;
mod store;
