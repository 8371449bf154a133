//! A book's risk from nothing: plan a grid, and evaluate on it once.

use std::sync::Arc;

use super::refine::{refine, run_pilot};
use crate::model::Model;
use crate::portfolio::Positions;

use crate::transform::accuracy::AccuracyTarget;
use crate::transform::figures::Risk;
use crate::transform::terms::SizeIndex;

impl Risk {
    /// A computation from nothing.
    pub fn compute(model: Arc<Model>, positions: &Positions, accuracy: &'static AccuracyTarget) -> Self {
        let size_index = SizeIndex::new(model, positions);
        let pilot = run_pilot(&size_index, positions, None);
        let (_, risk) = refine(&size_index, positions, &pilot, accuracy);
        risk
    }
}
