//! The variance of the loss, as the sum of its covariances with the segments' losses.
//!
//! For PDs of the form `Φ((c − √ρ·y)/√(1−ρ))` it is exact, by Mehler's expansion in Hermite polynomials:
//!
//! ```text
//! Cov(p_a, p_b) = Σ_n rⁿ·a_n·b_n        a_n = ρ^{n/2}·φ(c)·He_{n−1}(c) / √(n!)
//! ```
//!
//! `r` is the correlation between the two factors. Other models, transfer risk and composite names use the scenarios.

use nalgebra::{DMatrix, DVector};

use super::distribution::LossDistribution;
use crate::model::{CellChances, ConditionalPd, Model, RiskClass};
use crate::normal;
use crate::transform::table::{ClusterGroup, LargeGroup};
use crate::transform::terms::PowerSums;

struct AlikeNames {
    segment: u16,
    curve: ConditionalPd,
    powers: PowerSums,
}

/// Each segment's loss at one value of the mixing variable: its mean, and its covariance with the whole loss.
struct GivenScale {
    weight: f64,
    means: DVector<f64>,
    covariances: DVector<f64>,
}

/// By segment.
pub fn covariances(distribution: &LossDistribution) -> Vec<f64> {
    let constituents = &distribution.constituents;
    let model = &constituents.scenarios.model;
    let groups = || distribution.groups();
    let small =
        constituents.small.iter().map(|(cell, powers)| (cell.class, model.cell_curve(*cell), *powers));
    let large = groups().map(|LargeGroup { large, count }| {
        let mut powers = PowerSums::default();
        powers.add(f64::from(*count), &PowerSums::of(&large.name.severity, model.is_poisson()));
        (large.name.risk.class, model.risk_curve(&large.name.risk), powers)
    });
    let mut closed_form = distribution.clusters().next().is_none()
        && constituents.small.iter().all(|(cell, _)| cell.is_plain());
    let entry = |(class, curve, powers): (RiskClass, ConditionalPd, PowerSums)| {
        closed_form &= class.transfer.is_none()
            && matches!(curve, ConditionalPd::Probit { .. } | ConditionalPd::Constant(_));
        AlikeNames { segment: class.segment, curve, powers }
    };
    let entries: Vec<AlikeNames> = small.chain(large).map(entry).collect();

    if !closed_form {
        return over_scenarios(distribution, &entries);
    }

    let states: Vec<GivenScale> =
        model.scales().iter().map(|(scale, weight)| given_scale(model, &entries, *scale, *weight)).collect();
    let mass: f64 = states.iter().map(|state| state.weight).sum();
    let mean = states.iter().map(|state| state.weight * state.means.sum()).sum::<f64>() / mass;
    let of_state = |state: &GivenScale| {
        (&state.covariances + &state.means * (state.means.sum() - mean)) * (state.weight / mass)
    };
    states.iter().map(of_state).sum::<DVector<f64>>().data.into()
}

/// `entries` are those of the cells, and then those of the large names.
fn over_scenarios(distribution: &LossDistribution, entries: &[AlikeNames]) -> Vec<f64> {
    let constituents = &distribution.constituents;
    let scenarios = &constituents.scenarios;
    // It hears of a segment and a scenario, with the mean of some of its loss, and that loss's covariance with the whole.
    let visit = |hear: &mut dyn FnMut(u16, usize, f64, f64)| {
        let of_cells = constituents.small.iter().map(|(cell, _)| scenarios.rows(None).cell_chances(*cell));
        let of_large =
            distribution.groups().map(|group| CellChances { chances: group.large.pds.clone(), cycle: None });
        for (entry, CellChances { chances, cycle }) in entries.iter().zip(of_cells.chain(of_large)) {
            for (scenario, pd) in chances.iter().copied().map(f64::from).enumerate() {
                let cycle = cycle.as_ref().map_or(1.0, |cycle| f64::from(cycle[scenario]));
                let variance = entry.powers.own_variance(pd, pd * pd) * cycle * cycle;
                hear(entry.segment, scenario, entry.powers.loss() * pd * cycle, variance);
            }
        }
        for ClusterGroup { cluster, count } in distribution.clusters() {
            let scale = f64::from(*count) * cluster.size;
            for (member, segment) in cluster.segments.iter().enumerate() {
                let [means, covariances] = [0, 1].map(|order| cluster.series().cumulants(member, order));
                for scenario in 0..scenarios.count() {
                    let row = cluster.row_of(scenarios, scenario);
                    hear(
                        *segment,
                        scenario,
                        scale * f64::from(means[row]),
                        scale * cluster.size * f64::from(covariances[row]),
                    );
                }
            }
        }
    };

    let weights = &scenarios.weights;
    let mass: f64 = weights.iter().sum();
    let mut means = vec![0.0; scenarios.count()];
    visit(&mut |_, scenario, mean, _| means[scenario] += mean);
    let whole_mean = weights.iter().zip(&means).map(|(weight, mean)| weight * mean).sum::<f64>() / mass;
    let mut covariances = vec![0.0; scenarios.model.catalog.segments.len()];
    visit(&mut |segment, scenario, mean, covariance| {
        covariances[usize::from(segment)] +=
            weights[scenario] / mass * (covariance + mean * (means[scenario] - whole_mean));
    });
    covariances
}

fn given_scale(model: &Model, entries: &[AlikeNames], scale: f64, weight: f64) -> GivenScale {
    let correlation = |entry: &AlikeNames| match entry.curve {
        ConditionalPd::Probit { slope, .. } => slope * slope / (1.0 + slope * slope),
        _ => 0.0,
    };
    let orders = (1e-10f64.ln() / entries.iter().map(correlation).fold(0.1, f64::max).ln()) as usize;
    let mut series = DMatrix::<f64>::zeros(model.catalog.segments.len(), orders);
    let mut means = DVector::zeros(series.nrows());
    let mut covariances = means.clone();
    for entry in entries {
        let mut pd = entry.curve.at(0.0, scale);
        let mut pd_variance = 0.0;
        if let ConditionalPd::Probit { level, slope } = entry.curve {
            let threshold = (level * scale - slope * model.shift(entry.segment)) / slope.hypot(1.0);
            let loading = correlation(entry).sqrt();
            let mut size = normal::pdf(threshold);
            // `He_n / √(n!)`, for the last two `n`. Where the density is zero they could overflow.
            let mut previous_hermite = 0.0;
            let mut hermite = 1.0;
            let terms = if size > 1e-100 { orders } else { 0 };
            for n in 0..terms {
                size *= loading;
                let root = (n as f64 + 1.0).sqrt();
                let term = size * hermite / root;
                series[(entry.segment.into(), n)] += entry.powers.loss() * term;
                pd_variance += term * term;
                let next_hermite = (threshold * hermite - (n as f64).sqrt() * previous_hermite) / root;
                previous_hermite = hermite;
                hermite = next_hermite;
            }
            pd = normal::cdf(threshold);
        }
        means[usize::from(entry.segment)] += entry.powers.loss() * pd;
        covariances[usize::from(entry.segment)] += entry.powers.own_variance(pd, pd * pd + pd_variance);
    }
    let mut power = model.correlation.clone();
    for terms in series.column_iter() {
        covariances += terms.component_mul(&(&power * terms));
        power.component_mul_assign(&model.correlation);
    }
    GivenScale { weight, means, covariances }
}
