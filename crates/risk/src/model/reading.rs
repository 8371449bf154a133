//! What can be asked of a name once the factors are given, and the answer as a function of them.

use super::dependence::ConditionalPd;

/// What is asked of a name, given the factors.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Reading {
    Default,
    /// The chance of ending in `state`, in a worse one or in default.
    AtOrBelow {
        from: u8,
        state: u8,
    },
    /// The LGD of this node, as a multiple of its mean.
    Cycle {
        lgd_node: u8,
    },
}

#[derive(Debug, Clone, Copy)]
pub enum Curve {
    Chance(ConditionalPd),
    Cycle { default: ConditionalPd, loss: ConditionalPd, lgd: f64 },
}

impl Curve {
    pub fn at(self, factor: f64, scale: f64) -> f64 {
        match self {
            Self::Chance(curve) => curve.at(factor, scale),
            Self::Cycle { default, loss, lgd } => match default.at(factor, scale) {
                pd if pd > 0.0 => (loss.at(factor, scale) / pd).min(1.0) / lgd,
                _ => 1.0,
            },
        }
    }
}
