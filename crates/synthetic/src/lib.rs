//! A made-up bank: a seeded book of any size, and an endless stream that keeps its size and quality level.
//!
//! This crate is internal to tailwatch. It promises nothing, and any item may change in any release.

mod bank;
mod protection;
mod story;

pub use bank::{Bank, write_book};
pub use story::Story;
