//! What some loans of one obligor can lose.

use smallvec::SmallVec;

use super::severity::Severity;
use crate::portfolio::Amounts;

/// What is left of a loan after taking out parts that make up all of it is rounding, up to this share.
const ROUNDING: f64 = 1e-9;

/// Some loans of one obligor. The fields are those of [`Amounts`].
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Stake {
    pub exposure: f64,
    pub loss: f64,
    pub deviation: f64,
    pub uncertain_exposure: f64,
    pub uncertain_loss: f64,
    pub term: f64,
    /// Under a cyclical LGD, `loss` spread over the fixed LGDs.
    pub by_lgd_node: SmallVec<[(u8, f64); 6]>,
}

impl Stake {
    pub(super) fn of(amounts: &Amounts) -> Self {
        Self {
            exposure: amounts.exposure.approx(),
            loss: amounts.loss.approx(),
            deviation: amounts.deviation.approx(),
            uncertain_exposure: amounts.uncertain_exposure.approx(),
            uncertain_loss: amounts.uncertain_loss.approx(),
            term: amounts.term.approx(),
            by_lgd_node: SmallVec::new(),
        }
    }

    /// The stake that has this severity.
    pub fn losing(severity: &Severity) -> Self {
        Self {
            exposure: severity.worst,
            loss: severity.mean,
            deviation: severity.deviation,
            uncertain_exposure: severity.worst - severity.least,
            uncertain_loss: severity.mean - severity.least,
            ..Self::default()
        }
    }

    pub fn add(&mut self, other: &Self, sign: f64) {
        let add = |own: &mut f64, other: f64| {
            let sum = *own + sign * other;
            *own = if sum > ROUNDING * other { sum } else { 0.0 };
        };
        add(&mut self.exposure, other.exposure);
        add(&mut self.loss, other.loss);
        add(&mut self.deviation, other.deviation);
        add(&mut self.uncertain_exposure, other.uncertain_exposure);
        add(&mut self.uncertain_loss, other.uncertain_loss);
        add(&mut self.term, other.term);
        for (node, loss) in &other.by_lgd_node {
            self.add_at_node(*node, sign * loss);
        }
    }

    fn add_at_node(&mut self, node: u8, loss: f64) {
        match self.by_lgd_node.iter_mut().find(|(known, _)| *known == node) {
            Some((_, sum)) => *sum += loss,
            None => self.by_lgd_node.push((node, loss)),
        }
    }

    /// With each LGD this many times as high, up to 1.
    pub(super) fn multiply_lgd(&mut self, factor: f64) {
        if factor != 1.0 {
            let fixed_loss =
                ((self.loss - self.uncertain_loss) * factor).min(self.exposure - self.uncertain_exposure);
            self.uncertain_loss = (self.uncertain_loss * factor).min(self.uncertain_exposure);
            self.loss = fixed_loss.max(0.0) + self.uncertain_loss;
        }
    }

    pub fn severity(&self) -> Severity {
        Severity::new(self.uncertain_exposure, self.uncertain_loss, self.deviation)
            .plus((self.loss - self.uncertain_loss).max(0.0))
    }
}
