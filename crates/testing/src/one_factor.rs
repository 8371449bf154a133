//! Books of one segment whose exact loss distribution is known.

use serde_json::{Value, json};

use crate::exact::Bond;
use crate::world::{loan, merged};

pub fn one_factor(confidence: f64, correlation: f64, more: &str) -> String {
    format!(
        "[model]\nconfidence = {confidence}\n{more}\n[segments]\nenergy = {{ asset_correlation = {correlation:?} }}\n"
    )
}

pub fn loans(bonds: &[Bond]) -> Vec<Value> {
    let one = |(i, (loss, pd)): (usize, &Bond)| {
        merged(loan(&i.to_string(), &i.to_string(), 2.0 * *loss as f64), json!({"rating": null, "pd": pd}))
    };
    bonds.iter().enumerate().map(one).collect()
}
