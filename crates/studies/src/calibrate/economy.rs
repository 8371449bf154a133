//! Default rates regressed on economic series of earlier years, after Wehrspohn (2002), I.B.6 and I.B.7.
//!
//! ```text
//! linear   rate_t = a + b·x_{t−lag}          logit   ln(rate_t / (1 − rate_t)) = a + b·x_{t−lag}
//! ```
//!
//! The PD scale is the predicted rate over the mean rate. The logit's prediction is the mean over its residuals.

use std::collections::BTreeMap;

use nalgebra::{DMatrix, DVector};
use serde::Serialize;
use statrs::distribution::{ContinuousCDF, StudentsT};

use super::interval::Interval;

/// Years beyond the number of coefficients.
const MIN_FREEDOM: usize = 4;

#[derive(Debug, Clone, Default)]
pub struct Series {
    pub names: Vec<String>,
    /// By year. Only years that have every series are here.
    pub values: BTreeMap<i64, Vec<f64>>,
    /// By year.
    pub rates: BTreeMap<i64, DefaultRate>,
}

#[derive(Debug, Clone, Copy)]
pub struct DefaultRate {
    pub rate: f64,
    /// The obligors behind it, if they are known.
    pub obligors: Option<f64>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Coefficient {
    pub name: String,
    #[serde(flatten)]
    pub estimate: Interval,
}

#[derive(Debug, Clone, Default, Serialize)]
pub struct Regression {
    pub form: &'static str,
    pub coefficients: Vec<Coefficient>,
    pub r_squared: Option<f64>,
    /// For the coming year, and for the scenario if there is one.
    pub pd_scale: Option<Interval>,
    pub scenario_pd_scale: Option<Interval>,
    pub note: Option<String>,
}

#[derive(Debug, Clone, Serialize)]
pub struct Economy {
    pub years: usize,
    pub lag: i64,
    pub mean_default_rate: f64,
    /// The year that `pd_scale` is for.
    pub year: i64,
    pub regressions: Vec<Regression>,
}

/// A series that `scenario` leaves out keeps its latest value.
pub fn regress(series: &Series, lag: i64, scenario: &[(String, f64)]) -> Result<Economy, String> {
    let (predictors, rates): (Vec<&Vec<f64>>, Vec<DefaultRate>) = series
        .rates
        .iter()
        .filter_map(|(year, rate)| Some((series.values.get(&(year - lag))?, *rate)))
        .unzip();
    let count = rates.len();
    let width = series.names.len() + 1;
    let Some((last, latest)) = series.values.last_key_value().filter(|_| count >= width + MIN_FREEDOM) else {
        return Err(format!(
            "too little data: {count} years have a default rate and the series of {lag} years before, and {} are needed",
            width + MIN_FREEDOM
        ));
    };
    let mut stressed = latest.clone();
    for (name, value) in scenario {
        let place = series.names.iter().position(|known| known.eq_ignore_ascii_case(name));
        stressed[place.ok_or_else(|| {
            format!("the scenario names `{name}`, but the series are {}", series.names.join(", "))
        })?] = *value;
    }
    // Each column is scaled to length 1, so that the test for collinearity does not depend on units.
    let row = |values: &[f64]| DVector::from_iterator(width, [1.0].iter().chain(values).copied());
    let mut design = DMatrix::from_fn(count, width, |i, j| row(predictors[i])[j]);
    let lengths = DVector::from_iterator(
        width,
        design.column_iter_mut().map(|mut column| column.try_normalize_mut(0.0).unwrap_or(1.0)),
    );
    let normal = design.transpose() * &design;
    let inverse = normal.clone().try_inverse().filter(|_| normal.symmetric_eigenvalues().min() > 1e-12);
    let inverse = inverse.ok_or("a series is constant or follows from the others, so the fit has no single answer; choose some with --series")?;
    let mean_rate = rates.iter().map(|year| year.rate).sum::<f64>() / count as f64;
    let quantile = StudentsT::new(0.0, 1.0, (count - width) as f64)
        .map_err(|error| error.to_string())?
        .inverse_cdf(0.975);
    if mean_rate == 0.0 {
        return Err("too little data: there are no defaults".into());
    }

    let fit = |form: &'static str, targets: Option<Vec<f64>>, back: fn(f64) -> f64| {
        let Some(targets) = targets.map(DVector::from_vec) else {
            return Regression {
                form,
                note: Some(
                    "a rate of 0 or 1 has no logit; give obligors and defaults in place of rates".into(),
                ),
                ..Regression::default()
            };
        };
        let solution = &inverse * design.transpose() * &targets;
        let residuals = &targets - &design * &solution;
        let along = |direction: DVector<f64>| {
            let direction = direction.component_div(&lengths);
            let error = quantile
                * (residuals.norm_squared() / (count - width) as f64
                    * direction.dot(&(&inverse * &direction)))
                .max(0.0)
                .sqrt();
            Interval {
                value: direction.dot(&solution),
                low: direction.dot(&solution) - error,
                high: direction.dot(&solution) + error,
            }
        };
        let scale = |values: &[f64]| {
            let of = |predicted: f64| {
                residuals.iter().map(|residual| back(predicted + residual)).sum::<f64>()
                    / count as f64
                    / mean_rate
            };
            let Interval { value, low, high } = along(row(values));
            (of(value) > 0.0).then(|| Interval { value: of(value), low: of(low).max(0.0), high: of(high) })
        };
        let coefficient = |(j, name): (usize, &str)| Coefficient {
            name: name.into(),
            estimate: along(DVector::from_fn(width, |i, _| f64::from(i == j))),
        };
        let pd_scale = scale(latest);
        let scenario_pd_scale = (!scenario.is_empty()).then(|| scale(&stressed));
        Regression {
            coefficients: ["intercept"]
                .into_iter()
                .chain(series.names.iter().map(String::as_str))
                .enumerate()
                .map(coefficient)
                .collect(),
            r_squared: Some(1.0 - residuals.norm_squared() / (targets.variance() * count as f64))
                .filter(|share| share.is_finite()),
            note: (pd_scale.is_none() || scenario_pd_scale == Some(None))
                .then(|| "it predicts a negative rate, so it gives no scale".into()),
            scenario_pd_scale: scenario_pd_scale.flatten(),
            pd_scale,
            form,
        }
    };
    // A year in which none default, or all, gets half a default more or less.
    let logit = |DefaultRate { rate, obligors }: DefaultRate| {
        let rate = obligors.map_or(rate, |obligors| rate.clamp(0.5 / obligors, 1.0 - 0.5 / obligors));
        Some((rate / (1.0 - rate)).ln()).filter(|logit| logit.is_finite())
    };
    let regressions = vec![
        fit("linear", Some(rates.iter().map(|year| year.rate).collect()), |rate| rate),
        fit("logit", rates.iter().copied().map(logit).collect(), |logit| 1.0 / (1.0 + (-logit).exp())),
    ];
    Ok(Economy { years: count, mean_default_rate: mean_rate, year: last + lag, lag, regressions })
}
