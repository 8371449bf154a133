//! Step 5: the scenarios and frequencies that give a book the accuracy that is asked for.

mod aim;
mod compute;
mod guess;
mod refine;
mod running_transform;

pub use refine::{Pilot, refine, run_pilot};
pub use running_transform::RunningTransform;
