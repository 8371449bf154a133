//! Step 4: a book's figures at one moment, for any thread to read.

mod contributions;
mod risk;

pub use contributions::SERIES_ERROR;
pub use risk::{FINEST_UNIT, Resolution, Risk, ZeroVarDoubt};
