//! The figures of one loss, whether it is cumulative or of one year.

use serde::Serialize;
use tailwatch_risk::estimate::Estimate;
use tailwatch_risk::transform::Risk;

/// A simulated ES whose error is above this share of it is flagged.
pub const TOLERANCE: f64 = 0.02;

#[derive(Debug, Clone, Copy, Serialize)]
pub struct Period {
    pub expected_loss: f64,
    pub var: f64,
    pub es: f64,
    pub var_error: f64,
    pub es_error: f64,
}

/// One loss's figures, with each segment's contribution to the measure.
#[derive(Debug, Clone)]
pub struct Outcome {
    pub var: Estimate,
    pub es: Estimate,
    pub segments: Vec<f64>,
    pub accurate: bool,
}

impl Outcome {
    pub fn of(risk: &Risk) -> Self {
        Self {
            var: risk.var,
            es: risk.es,
            segments: risk.segment_contributions(),
            accurate: risk.is_accurate(),
        }
    }

    pub fn period(&self, expected_loss: f64) -> Period {
        Period {
            expected_loss,
            var: self.var.value,
            es: self.es.value,
            var_error: self.var.error(),
            es_error: self.es.error(),
        }
    }
}
