//! The classical approximations. Each takes all segments' factors to be one, `y`, and the dependence to be Gaussian.
//!
//! ```text
//! asymptotic    VaR = μ(y_α)                                  μ = E[L | y], σ² = Var(L | y), y_α = Φ⁻¹(1 − α)
//! granularity   VaR = μ − (σ²·φ / μ')' / (2φ)                 at y_α
//! normal        P(L > x) = E[Φ((μ − x) / σ)]
//! saddlepoint   P(L > x) = E[Φ(−w) + φ(w)·(1/u − 1/w)]        Lugannani and Rice, with mean LGDs
//! large names   VaR = μ(y_α) + Σ_b (VaR_b − μ(y_α))                   Alvarez (2011), 4.8
//! ```
//!
//! `VaR_b` is exact for the large name `b` beside all the others taken as infinitely granular.

use indexmap::IndexMap;
use rayon::prelude::*;
use tailwatch_risk::model::{ConditionalPd, CreditName, Model};
use tailwatch_risk::normal::{cdf, nodes, pdf, quantile, root};
use tailwatch_risk::portfolio::Positions;

/// A name is large from this share of the book's loss on default.
const LARGE_SHARE: f64 = 0.005;
/// Names within these steps of each other, in the logarithms of their PDs and losses, are taken together.
const PD_STEP: f64 = 0.02;
const LOSS_STEP: f64 = 0.1;
const REACH: f64 = 8.5;

/// Names of nearly one PD and loss: how many, their mean loss, and its mean square.
#[derive(Clone, Copy)]
struct EqualNames {
    curve: ConditionalPd,
    count: f64,
    loss: f64,
    square: f64,
    is_large: bool,
}

pub struct OneFactor(Vec<EqualNames>);

impl OneFactor {
    /// `model` must be Gaussian.
    pub fn new(model: &Model, positions: &Positions) -> Self {
        let names: Vec<CreditName> =
            positions.iter().filter_map(|position| model.credit_name(position)).collect();
        let floor = LARGE_SHARE * names.iter().map(|name| name.severity.mean).sum::<f64>();
        let mut sums: IndexMap<_, [f64; 4]> = IndexMap::new();
        for (index, name) in names.iter().enumerate() {
            let loss = name.severity.mean;
            let pd = model.mean_pd(&name.risk);
            let key = (
                name.risk.class.segment,
                (pd.ln() / PD_STEP) as i64,
                (loss.ln() / LOSS_STEP) as i64,
                (loss >= floor).then_some(index),
            );
            let terms = [1.0, loss, loss * loss + name.severity.deviation.powi(2), loss * pd];
            for (sum, term) in sums.entry(key).or_default().iter_mut().zip(terms) {
                *sum += term;
            }
        }
        let group = |((segment, _, _, large), [count, loss, square, expected]): (
            (u16, i64, i64, Option<usize>),
            [f64; 4],
        )| EqualNames {
            curve: model.curve(segment, (expected / loss).min(1.0)),
            is_large: large.is_some(),
            loss: loss / count,
            square: square / count,
            count,
        };
        Self(sums.into_iter().map(group).collect())
    }

    fn mean(&self, y: f64) -> f64 {
        self.0.iter().map(|group| group.count * group.loss * group.curve.at(y, 1.0)).sum()
    }

    fn variance(&self, y: f64) -> f64 {
        let of = |group: &EqualNames, pd: f64| group.count * pd * (group.square - pd * group.loss.powi(2));
        self.0.iter().map(|group| of(group, group.curve.at(y, 1.0))).sum::<f64>().max(0.0)
    }

    fn worst(&self) -> f64 {
        self.0.iter().map(|group| group.count * group.loss).sum()
    }

    /// Each of these gives the loss that is exceeded with probability `level`.
    pub fn asymptotic(&self, level: f64) -> f64 {
        self.mean(quantile(level))
    }

    /// Not finite where the factor moves nothing.
    pub fn granularity(&self, level: f64) -> f64 {
        const NUDGE: f64 = 1e-3;
        let slope = |of: &dyn Fn(f64) -> f64, y: f64| (of(y + NUDGE) - of(y - NUDGE)) / (2.0 * NUDGE);
        let y = quantile(level);
        self.mean(y) - slope(&|y| self.variance(y) * pdf(y) / slope(&|y| self.mean(y), y), y) / (2.0 * pdf(y))
    }

    pub fn normal(&self, level: f64) -> f64 {
        let states: Vec<_> = nodes(1024)
            .map(|(y, weight)| (weight, self.mean(y), self.variance(y).sqrt().max(1e-300)))
            .collect();
        let beyond = |x: f64| {
            states.iter().map(|(weight, mean, deviation)| weight * cdf((mean - x) / deviation)).sum::<f64>()
        };
        root(0.0, 4.0 * self.worst(), |x| level - beyond(x))
    }

    pub fn saddlepoint(&self, level: f64) -> f64 {
        let beyond = |x: f64| {
            // Given the factor the loss is narrow, so the nodes are put where its mean is near `x`.
            let centre = root(-REACH, REACH, |y| x - self.mean(y));
            let width = (self.variance(centre).sqrt()
                / ((self.mean(centre - 0.01) - self.mean(centre + 0.01)) / 0.02))
                .clamp(1e-6, 1.0);
            let low = (centre - 8.0 * width).max(-REACH);
            let high = (centre + 24.0 * width).min(REACH);
            let (low, high) = if width < 1.0 { (low, high) } else { (-REACH, REACH) };
            let step = (high - low) / 64.0;
            let parts: Vec<f64> = (0..64)
                .into_par_iter()
                .map(|i| low + (f64::from(i) + 0.5) * step)
                .map(|y| pdf(y) * step * self.beyond_given(x, y))
                .collect();
            cdf(low) + parts.iter().sum::<f64>()
        };
        let guess = self.normal(level);
        root(0.25 * guess, (4.0 * guess).min(self.worst()), |x| {
            Some((level / beyond(x)).ln()).filter(|gap| gap.abs() > 1e-5).unwrap_or(0.0)
        })
    }

    fn beyond_given(&self, x: f64, y: f64) -> f64 {
        let odds: Vec<f64> = self
            .0
            .iter()
            .map(|group| group.curve.at(y, 1.0).clamp(1e-100, 1.0 - 1e-12))
            .map(|pd| pd / (1.0 - pd))
            .collect();
        let tilted = |t: f64| {
            self.0
                .iter()
                .zip(&odds)
                .map(move |(group, odds)| (group, *odds, odds * (t * group.loss).min(400.0).exp()))
        };
        let reach = 50.0
            / self
                .0
                .iter()
                .map(|group| group.loss)
                .fold(0.0, f64::max)
                .min(self.variance(y).sqrt().max(1e-9 * x));
        let gap = |t: f64| {
            (tilted(t).map(|(group, _, odds)| group.count * group.loss * odds / (1.0 + odds)).sum::<f64>()
                / x)
                .ln()
        };
        let t = root(-reach, reach, |t| Some(gap(t)).filter(|gap| gap.abs() > 1e-11).unwrap_or(0.0));
        let mut cumulant = 0.0;
        let mut curvature = 0.0;
        for (group, before, odds) in tilted(t) {
            cumulant += group.count * (odds.ln_1p() - before.ln_1p());
            curvature += group.count * group.loss.powi(2) / (2.0 + odds + 1.0 / odds);
        }
        let w = t.signum() * (2.0 * (t * x - cumulant)).max(0.0).sqrt();
        let u = t * curvature.sqrt();
        let correction = Some(pdf(w) * (1.0 / u - 1.0 / w)).filter(|term| w.abs() > 1e-3 && term.is_finite());
        (cdf(-w) + correction.unwrap_or(0.0)).clamp(0.0, 1.0)
    }

    pub fn large_names(&self, level: f64) -> f64 {
        let at = quantile(level);
        let added = |name: &EqualNames| {
            let rest = |y: f64| self.mean(y) - name.loss * name.curve.at(y, 1.0);
            let factor = |x: f64| root(-REACH, REACH, |y| x - rest(y));
            // Below `factor(x)` the rest alone exceeds `x`. Up to `factor(x − loss)` it does if the name defaults.
            let beyond = |x: f64| {
                let low = factor(x);
                let high = factor(x - name.loss);
                let step = (high - low) / 400.0;
                cdf(low)
                    + (0..400)
                        .map(|i| low + (f64::from(i) + 0.5) * step)
                        .map(|y| name.curve.at(y, 1.0) * pdf(y) * step)
                        .sum::<f64>()
            };
            root(rest(at), rest(at) + name.loss, |x| level - beyond(x)) - self.mean(at)
        };
        self.mean(at)
            + self
                .0
                .par_iter()
                .filter(|group| group.is_large)
                .map(added)
                .collect::<Vec<f64>>()
                .iter()
                .sum::<f64>()
    }
}

/// ES as the mean of the quantiles beyond `level`, by Gauss–Laguerre quadrature in the level's logarithm.
pub fn shortfall(level: f64, var: impl Fn(f64) -> f64) -> f64 {
    const RULE: [(f64, f64); 4] = [
        (0.322_547_69, 0.603_154_104),
        (1.745_761_101, 0.357_418_692),
        (4.536_620_297, 0.038_887_909),
        (9.395_070_912, 0.000_539_295),
    ];
    RULE.iter().map(|(node, weight)| weight * var(level * (-node).exp())).sum()
}
