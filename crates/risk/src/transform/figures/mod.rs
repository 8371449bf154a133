//! Step 4: a book's figures at one moment, for any thread to read.

mod contributions;
mod risk;
mod rough;

pub use risk::{Resolution, Risk};
pub use rough::{ROUGH_MARGIN, Ratios};
