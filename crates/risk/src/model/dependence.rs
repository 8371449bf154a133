//! The dependence models. Each answers one question: what is a PD worth in a given scenario?
//!
//! With `y` the segment's standard normal factor, low in bad years, and `ρ` the asset correlation:
//!
//! ```text
//! Gaussian         p = Φ((c − √ρ·y) / √(1−ρ))
//! normal mixtures  p = Φ((c/√W − √ρ·y) / √(1−ρ))     W, shared by all, gives Student t or NIG
//! logit            p = 1 / (1 + e^{σ·y − c})
//! CreditRisk+      p = PD·G(−y)                      a Poisson rate; G is gamma with mean 1
//! ```
//!
//! In each, `c` is set so that the mean of `p` is the PD.

use super::mixing::PositiveVariable;
use super::settings::DependenceSettings;
use crate::normal;
use crate::normal::{cdf, root};
use crate::setting::{SettingError, require};

#[derive(Debug, Clone)]
pub enum Dependence {
    Gaussian,
    /// `scales` are quadrature nodes of `1/√W`.
    Mixture {
        variance: PositiveVariable,
        scales: Vec<(f64, f64)>,
    },
    Logit,
    CreditRiskPlus,
}

/// One PD as a function of the scenario.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum ConditionalPd {
    /// `Φ(level·scale − slope·y)`
    Probit {
        level: f64,
        slope: f64,
    },
    Logit {
        level: f64,
        slope: f64,
    },
    /// `rate × factor`
    Scaled(f64),
    Constant(f64),
}

impl ConditionalPd {
    /// `factor` and `scale` are as `Model::factor` and `Model::scale` give them.
    pub fn at(self, factor: f64, scale: f64) -> f64 {
        match self {
            Self::Probit { level, slope } => cdf(level * scale - slope * factor),
            Self::Logit { level, slope } => 1.0 / (1.0 + (slope * factor - level).exp()),
            Self::Scaled(rate) => rate * factor,
            Self::Constant(pd) => pd,
        }
    }

    fn probit(threshold: f64, correlation: f64) -> Self {
        let own = (1.0 - correlation).sqrt();
        Self::Probit { level: threshold / own, slope: correlation.sqrt() / own }
    }

    /// The mean of `pⁿ` over a standard normal factor.
    fn moment(self, power: i32) -> f64 {
        normal::nodes(192).map(|(y, weight)| weight * self.at(y, 1.0).powi(power)).sum()
    }

    fn logit(pd: f64, slope: f64) -> Self {
        let curve = |level| Self::Logit { level, slope };
        curve(root(-400.0, 400.0, |level| (curve(level).moment(1) / pd).ln()))
    }
}

impl Dependence {
    pub fn new(settings: &DependenceSettings) -> Result<Self, SettingError> {
        let path = |key| ["model", "dependence", key];
        let variance = match settings {
            DependenceSettings::Gaussian {} => return Ok(Self::Gaussian),
            DependenceSettings::Logit {} => return Ok(Self::Logit),
            DependenceSettings::CreditriskPlus {} => return Ok(Self::CreditRiskPlus),
            DependenceSettings::StudentT { dof } => {
                require((2.0..=1e4).contains(dof), &path("dof"), "must be from 2 to 10,000")?;
                PositiveVariable::student(*dof)
            }
            DependenceSettings::Nig { shape } => {
                require((0.05..=200.0).contains(shape), &path("shape"), "must be from 0.05 to 200")?;
                PositiveVariable::inverse_gaussian(*shape)
            }
            DependenceSettings::NormalMixture { weights, variances } => {
                let whole =
                    weights.iter().all(|w| *w > 0.0) && (weights.iter().sum::<f64>() - 1.0).abs() < 1e-9;
                require(
                    whole && weights.len() <= 20,
                    &path("weights"),
                    "must be up to 20 positive numbers that add up to 1",
                )?;
                let paired =
                    variances.len() == weights.len() && variances.iter().all(|v| (1e-3..=1e3).contains(v));
                require(paired, &path("variances"), "must be one number from 0.001 to 1000 for each weight")?;
                PositiveVariable::discrete(variances, weights)
            }
        };
        let scales = variance.nodes().into_iter().map(|(w, weight)| (w.sqrt().recip(), weight)).collect();
        Ok(Self::Mixture { variance, scales })
    }

    /// A logit index with no `volatility` of its own gets the one at which the default rate varies as
    /// much as in the Gaussian model.
    pub fn curve(&self, pd: f64, correlation: f64, volatility: Option<f64>) -> ConditionalPd {
        match self {
            Self::CreditRiskPlus => ConditionalPd::Scaled(pd),
            _ if pd <= 0.0 || pd >= 1.0 => ConditionalPd::Constant(pd),
            Self::Gaussian => ConditionalPd::probit(normal::quantile(pd), correlation),
            Self::Mixture { scales, .. } => {
                let lower = pd.min(1.0 - pd);
                let tail = |c: f64| scales.iter().map(|(scale, weight)| weight * cdf(c * scale)).sum::<f64>();
                let threshold = -root(-30.0, 30.0, |log| (lower / tail(-log.exp())).ln().min(1e3)).exp();
                ConditionalPd::probit(if pd > 0.5 { -threshold } else { threshold }, correlation)
            }
            Self::Logit => {
                let matched = || {
                    let target = ConditionalPd::probit(normal::quantile(pd), correlation).moment(2);
                    root(0.0, 20.0, |slope| (ConditionalPd::logit(pd, slope).moment(2) / target).ln())
                };
                ConditionalPd::logit(pd, volatility.unwrap_or_else(matched))
            }
        }
    }

    /// For anything else that happens to a name with this PD, and has the chance `share`. It follows the factor as the PD does.
    pub fn threshold_curve(
        &self,
        pd: f64,
        share: f64,
        correlation: f64,
        volatility: Option<f64>,
    ) -> ConditionalPd {
        let own_slope = || match self.curve(pd, correlation, volatility) {
            ConditionalPd::Logit { slope, .. } => Some(slope),
            _ => volatility,
        };
        self.curve(share, correlation, matches!(self, Self::Logit).then(own_slope).flatten())
    }

    /// Nodes of `1/√W`.
    pub fn scales(&self) -> &[(f64, f64)] {
        match self {
            Self::Mixture { scales, .. } => scales,
            _ => &[(1.0, 1.0)],
        }
    }
}
