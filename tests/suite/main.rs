//! All integration tests, in one binary so that the crate is linked once.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod accuracy;
mod book;
mod broker;
mod calibration;
mod chaos;
mod commands;
mod crashes;
mod daemon;
mod deafness;
mod effects;
mod exact;
mod limits;
mod loads;
mod models;
mod monitoring;
mod naive;
mod newcomer;
mod pricing;
mod properties;
mod published;
mod recompute;
mod refusals;
mod store;
mod studies;
