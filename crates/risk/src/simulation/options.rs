//! What a caller chooses of a simulation.

pub const MAX_SCENARIOS: usize = 50_000_000;

#[derive(Debug, Clone, Copy)]
pub struct SimulationOptions {
    pub seed: u64,
    pub scenarios: Option<usize>,
    /// Off for plain simulation.
    pub importance: bool,
}
