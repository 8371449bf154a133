//! A validator's view of one book: the full engine beside other methods, allocations, models and correlations.
//! It compares default losses, so contagion and migration are left out throughout. Groups and guarantees are in the full engine's
//! figures, and in no textbook method's.

use std::sync::Arc;

use serde::Serialize;
use tailwatch_risk::book::BookView;
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::Positions;
use tailwatch_risk::transform::{AccuracyTarget, Risk};

use super::one_factor::{OneFactor, shortfall};
use super::variants::ModelVariants;

/// A slope from capital at some multiples of a correlation, each with its weight. Both rules are of the second order.
const RAISED: f64 = 1.2;
const CENTRAL_STEPS: [(f64, f64); 2] = [(0.8, -2.5), (RAISED, 2.5)];
const DOWNWARD_STEPS: [(f64, f64); 3] = [(0.7, 1.0 / 0.3), (0.85, -4.0 / 0.3), (1.0, 3.0 / 0.3)];

#[derive(Debug, Serialize)]
pub struct MethodLine {
    pub method: &'static str,
    /// Null where the method has no answer for this book.
    pub var: Option<f64>,
    pub es: Option<f64>,
    /// Over the full engine's, less 1.
    pub var_error: Option<f64>,
    pub es_error: Option<f64>,
    pub seconds: f64,
}

/// One segment's capital under each rule. Only the first two add up to the portfolio's.
#[derive(Debug, Serialize)]
pub struct AllocationLine {
    pub segment: String,
    pub euler: f64,
    pub covariance: f64,
    pub stand_alone: f64,
    pub with_and_without: f64,
}

#[derive(Debug, Serialize)]
pub struct ModelLine {
    pub model: String,
    pub var: f64,
    pub es: f64,
    pub capital: f64,
    pub accurate: bool,
}

#[derive(Debug, Serialize)]
pub struct Elasticity {
    /// A segment, for its asset correlation. Null for the correlation between factors.
    pub segment: Option<String>,
    /// The percent by which capital moves for one percent of the correlation.
    pub elasticity: f64,
    /// What the errors of the capitals behind it allow, if none of them cancels.
    pub error: f64,
}

#[derive(Debug, Serialize)]
pub struct Comparison {
    pub methods: Vec<MethodLine>,
    pub allocations: Vec<AllocationLine>,
    pub models: Vec<ModelLine>,
    pub elasticities: Vec<Elasticity>,
}

/// `clock` gives seconds, and `progress` hears the share done.
pub fn compare(
    model: &Model,
    book: &BookView,
    clock: &dyn Fn() -> f64,
    progress: &dyn Fn(f64),
) -> Comparison {
    let variants = ModelVariants::new(model, book);
    let book = &variants.book;
    let positions = &book.positions;
    let started = clock();
    let full = Risk::compute(variants.base.clone(), positions, &AccuracyTarget::FULL);
    let methods = methods(&full, clock() - started, &variants, positions, clock);
    let held: Vec<u16> = (0..book.catalog.segments.len() as u16)
        .filter(|segment| full.segment_expected_loss(*segment) > 0.0)
        .collect();
    let runs = 4 * held.len() + 9;
    let done = std::cell::Cell::new(0);
    let compute = |model: &Arc<Model>, positions: &Positions| {
        progress(done.replace(done.get() + 1) as f64 / runs as f64);
        Risk::compute(model.clone(), positions, &AccuracyTarget::LIVE)
    };

    let whole = compute(&variants.base, positions);
    let euler = full.segment_contributions();
    let allocate = |segment: &u16| {
        let part = |own: bool| {
            // An obligor outside the part still guarantees what it did.
            book.changed(|_, holding| {
                holding.scale(f64::from((holding.position.segment == Some(*segment)) == own));
            })
            .positions
        };
        let [alone, without] = [true, false].map(|own| compute(&variants.base, &part(own)));
        AllocationLine {
            segment: book.catalog.segments[usize::from(*segment)].clone(),
            euler: euler[usize::from(*segment)] - full.segment_expected_loss(*segment),
            covariance: full.segment_covariances()[usize::from(*segment)],
            stand_alone: alone.capital(),
            with_and_without: whole.capital() - without.capital(),
        }
    };
    let mut allocations: Vec<AllocationLine> = held.iter().map(allocate).collect();
    let variance: f64 = allocations.iter().map(|line| line.covariance).sum();
    for line in allocations.iter_mut().filter(|_| variance > 0.0) {
        line.covariance *= full.capital() / variance;
    }

    let model_line = |(name, model): (String, Arc<Model>)| {
        let risk = compute(&model, positions);
        ModelLine {
            model: name,
            var: risk.var.value,
            es: risk.es.value,
            capital: risk.capital(),
            accurate: risk.is_accurate(),
        }
    };
    let models = variants.dependences().into_iter().map(model_line).collect();
    let elasticity = |segment: Option<u16>| {
        let steps: &[(f64, f64)] =
            if variants.can_raise_correlation(segment, RAISED) { &CENTRAL_STEPS } else { &DOWNWARD_STEPS };
        let (mut slope, mut error) = (0.0, 0.0f64);
        for (scale, weight) in steps {
            let risk = compute(&variants.with_correlation(segment, *scale)?, positions);
            slope += weight * risk.capital();
            error = error.hypot(weight * risk.measure().error());
        }
        let segment = segment.map(|segment| book.catalog.segments[usize::from(segment)].clone());
        (whole.capital() > 0.0).then(|| Elasticity {
            segment,
            elasticity: slope / whole.capital(),
            error: error / whole.capital(),
        })
    };
    let elasticities = held
        .iter()
        .copied()
        .map(Some)
        .chain((held.len() > 1).then_some(None))
        .filter_map(elasticity)
        .collect();
    Comparison { methods, allocations, models, elasticities }
}

fn methods(
    full: &Risk,
    seconds: f64,
    variants: &ModelVariants,
    positions: &Positions,
    clock: &dyn Fn() -> f64,
) -> Vec<MethodLine> {
    let line = |method, (var, es): (f64, f64), seconds| {
        let finite = |value: f64| value.is_finite().then_some(value);
        let var_error = finite(var / full.var.value - 1.0);
        let es_error = finite(es / full.es.value - 1.0);
        MethodLine { method, var: finite(var), es: finite(es), var_error, es_error, seconds }
    };
    let timed = |method, work: &dyn Fn() -> (f64, f64)| {
        let started = clock();
        let figures = work();
        line(method, figures, clock() - started)
    };
    let mut lines = vec![line("full", (full.var.value, full.es.value), seconds)];
    let Some(model) = variants.one_factor().filter(|_| full.es.value > 0.0) else { return lines };
    lines.push(timed("full_one_factor", &|| {
        let risk = Risk::compute(model.clone(), positions, &AccuracyTarget::FULL);
        (risk.var.value, risk.es.value)
    }));
    let book = OneFactor::new(&model, positions);
    for (method, var) in [
        ("asymptotic", OneFactor::asymptotic as fn(&OneFactor, f64) -> f64),
        ("granularity_adjustment", OneFactor::granularity),
        ("normal", OneFactor::normal),
        ("saddlepoint", OneFactor::saddlepoint),
        ("large_names", OneFactor::large_names),
    ] {
        lines.push(timed(method, &|| {
            (var(&book, model.tail()), shortfall(model.tail(), |level| var(&book, level)))
        }));
    }
    lines
}
