//! The second engine: simulation with importance sampling. It shares the model with the first, and no method.
//! It also carries what the first cannot: contagion, and migration losses.

mod add_on;
mod contagion;
mod defaults;
mod losses;
mod migrations;
mod options;
mod paired;
mod sampled_errors;
mod simulate;
mod tail;

pub use add_on::{AddOn, AddOnShare};
pub use defaults::DefaultSimulator;
pub use options::{MAX_SCENARIOS, SimulationOptions};
pub use paired::simulate_add_on;
pub use sampled_errors::SampledErrors;
pub use simulate::{SegmentLosses, Simulation, segment_losses, simulate};
pub use tail::{Draw, SampledTail, WeightedOutcome};
