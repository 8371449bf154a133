//! The standard deviation of the loss.
//!
//! For PDs of the form `Φ((c − √ρ·y)/√(1−ρ))` it is exact, by Mehler's expansion in Hermite polynomials:
//!
//! ```text
//! Cov(p_a, p_b) = Σ_n rⁿ·a_n·b_n        a_n = ρ^{n/2}·φ(c)·He_{n−1}(c) / √(n!)
//! ```
//!
//! `r` is the correlation between the two factors. Other models, transfer risk and composite names use the scenarios.

use nalgebra::DMatrix;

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

/// The loss in one scenario, or at one value of the mixing variable.
struct ConditionalMoments {
    weight: f64,
    mean: f64,
    variance: f64,
}

pub fn std_dev(distribution: &LossDistribution) -> f64 {
    let constituents = &distribution.constituents;
    let scenarios = &constituents.scenarios;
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

    let states: Vec<ConditionalMoments> = if closed_form {
        model.scales().iter().map(|(scale, weight)| given_scale(model, &entries, *scale, *weight)).collect()
    } else {
        let of_cells = constituents.small.iter().map(|(cell, _)| scenarios.rows(None).cell_chances(*cell));
        let chances = of_cells
            .chain(groups().map(|group| CellChances { chances: group.large.pds.clone(), cycle: None }));
        let mut states: Vec<_> = scenarios
            .weights
            .iter()
            .map(|&weight| ConditionalMoments { weight, mean: 0.0, variance: 0.0 })
            .collect();
        for (entry, CellChances { chances, cycle }) in entries.iter().zip(chances) {
            for (scenario, (state, pd)) in
                states.iter_mut().zip(chances.iter().copied().map(f64::from)).enumerate()
            {
                let cycle = cycle.as_ref().map_or(1.0, |cycle| f64::from(cycle[scenario]));
                state.mean += entry.powers.loss() * pd * cycle;
                state.variance += entry.powers.own_variance(pd, pd * pd) * cycle * cycle;
            }
        }
        for ClusterGroup { cluster, count } in distribution.clusters() {
            for (scenario, state) in states.iter_mut().enumerate() {
                let [mean, variance] = cluster.moments(scenarios, scenario);
                state.mean += f64::from(*count) * mean;
                state.variance += f64::from(*count) * variance;
            }
        }
        states
    };
    let mass: f64 = states.iter().map(|state| state.weight).sum();
    let mean = states.iter().map(|state| state.weight * state.mean).sum::<f64>() / mass;
    let second_moment =
        |state: &ConditionalMoments| state.weight * (state.variance + (state.mean - mean).powi(2));
    let variance = states.iter().map(second_moment).sum::<f64>() / mass;
    variance.max(0.0).sqrt()
}

fn given_scale(model: &Model, entries: &[AlikeNames], scale: f64, weight: f64) -> ConditionalMoments {
    let correlation = |entry: &AlikeNames| match entry.curve {
        ConditionalPd::Probit { slope, .. } => slope * slope / (1.0 + slope * slope),
        _ => 0.0,
    };
    let orders = (1e-10f64.ln() / entries.iter().map(correlation).fold(0.1, f64::max).ln()) as usize;
    let mut series = DMatrix::<f64>::zeros(model.catalog.segments.len(), orders);
    let mut mean = 0.0;
    let mut variance = 0.0;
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
        mean += entry.powers.loss() * pd;
        variance += entry.powers.own_variance(pd, pd * pd + pd_variance);
    }
    let mut power = model.correlation.clone();
    for terms in series.column_iter() {
        variance += terms.dot(&(&power * terms));
        power.component_mul_assign(&model.correlation);
    }
    ConditionalMoments { weight, mean, variance }
}
