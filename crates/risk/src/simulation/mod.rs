//! The second engine: simulation with importance sampling. It shares the model's definition with the first, and no method: it draws
//! each name's asset value, follows each link, and looks up whether each guarantor has failed.

mod allocation;
mod name;
mod options;
mod sampled_errors;
mod simulate;
mod simulator;
mod tail;

pub use options::{MAX_SCENARIOS, SimulationOptions};
pub use sampled_errors::SampledErrors;
pub use simulate::{SegmentLosses, Simulation, segment_losses, simulate};
pub use simulator::{SimulatedLoss, Simulator};
pub use tail::{Draw, SampledTail, WeightedOutcome};
