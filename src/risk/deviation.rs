//! The standard deviation of the loss.
//!
//! For PDs of the form `Φ((c − √ρ·y)/√(1−ρ))` it is exact, by Mehler's expansion in Hermite polynomials:
//!
//! ```text
//! Cov(p_a, p_b) = Σ_n rⁿ·a_n·b_n        a_n = ρ^{n/2}·φ(c)·He_{n−1}(c) / √(n!)
//! ```
//!
//! `r` is the correlation between the two factors. Other models, and transfer risk, use the scenarios.

use nalgebra::DMatrix;

use super::figures::Constituents;
use super::large::LargeGroup;
use super::powers::PowerSums;
use crate::model::{ConditionalPd, Model, Pds};
use crate::normal;

struct Entry {
    segment: u16,
    curve: ConditionalPd,
    powers: PowerSums,
}

pub fn std_dev(constituents: &Constituents, extra: &[LargeGroup]) -> f64 {
    let (scenarios, model) = (&constituents.scenarios, &constituents.scenarios.model);
    let groups = || constituents.large.iter().chain(extra);
    let small =
        constituents.small.iter().map(|(cell, powers)| (cell.class, model.cell_curve(*cell), *powers));
    let large = groups().map(|(large, count)| {
        let mut powers = PowerSums::default();
        powers.add(f64::from(*count), &PowerSums::of(&large.name.severity, model.is_poisson()));
        (large.name.class, model.name_curve(&large.name), powers)
    });
    let mut closed_form = true;
    let entry = |(class, curve, powers): (crate::model::RiskClass, ConditionalPd, PowerSums)| {
        closed_form &= class.transfer.is_none()
            && matches!(curve, ConditionalPd::Probit { .. } | ConditionalPd::Constant(_));
        Entry { segment: class.segment, curve, powers }
    };
    let entries: Vec<Entry> = small.chain(large).map(entry).collect();

    // Each state: its weight, and the loss's mean and variance in it.
    let states: Vec<(f64, f64, f64)> = if closed_form {
        model.scales().iter().map(|(scale, weight)| given_scale(model, &entries, *scale, *weight)).collect()
    } else {
        let mut pds: Vec<Pds> = scenarios.cells_pds(constituents.small.iter().map(|small| small.0));
        pds.extend(groups().map(|group| group.0.pds.clone()));
        let mut states: Vec<_> = scenarios.weights.iter().map(|weight| (*weight, 0.0, 0.0)).collect();
        for (entry, pds) in entries.iter().zip(&pds) {
            for (state, pd) in states.iter_mut().zip(pds.iter().copied().map(f64::from)) {
                state.1 += entry.powers.loss() * pd;
                state.2 += entry.powers.own_variance(pd, pd * pd);
            }
        }
        states
    };
    let mass: f64 = states.iter().map(|state| state.0).sum();
    let mean = states.iter().map(|state| state.0 * state.1).sum::<f64>() / mass;
    (states.iter().map(|state| state.0 * (state.2 + (state.1 - mean).powi(2))).sum::<f64>() / mass)
        .max(0.0)
        .sqrt()
}

fn given_scale(model: &Model, entries: &[Entry], scale: f64, weight: f64) -> (f64, f64, f64) {
    let correlation = |entry: &Entry| match entry.curve {
        ConditionalPd::Probit { slope, .. } => slope * slope / (1.0 + slope * slope),
        _ => 0.0,
    };
    let orders = (1e-10f64.ln() / entries.iter().map(correlation).fold(0.1, f64::max).ln()) as usize;
    let mut series = DMatrix::<f64>::zeros(model.catalog.segments.len(), orders);
    let (mut mean, mut variance) = (0.0, 0.0);
    for entry in entries {
        let (mut pd, mut pd_variance) = (entry.curve.at(0.0, scale), 0.0);
        if let ConditionalPd::Probit { level, slope } = entry.curve {
            let threshold = (level * scale - slope * model.shift(entry.segment)) / slope.hypot(1.0);
            let (loading, mut size) = (correlation(entry).sqrt(), normal::pdf(threshold));
            // `He_n / √(n!)`, for the last two `n`. Where the density is zero they could overflow.
            let mut hermite = (0.0, 1.0);
            for n in 0..if size > 1e-100 { orders } else { 0 } {
                size *= loading;
                let root = (n as f64 + 1.0).sqrt();
                let term = size * hermite.1 / root;
                series[(entry.segment.into(), n)] += entry.powers.loss() * term;
                pd_variance += term * term;
                hermite = (hermite.1, (threshold * hermite.1 - (n as f64).sqrt() * hermite.0) / root);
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
    (weight, mean, variance)
}
