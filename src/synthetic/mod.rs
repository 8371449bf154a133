//! A made-up bank: a seeded book of any size, and an endless stream that keeps its size and quality level.

mod bank;
mod story;

pub use bank::{Bank, write_book};
pub use story::Story;
