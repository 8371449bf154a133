//! Random configs and events of every type, over so few names that they mostly meet what is already there.

use rand::RngExt;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use serde_json::{Value, json};

use crate::naive_limits::Limit;
use crate::world::{MODEL, merged};

pub const FX: &str = "[fx]\nbase = \"EUR\"\nrates = { JPY = 0.006 }\n";

/// A config without limits.
pub fn model(rng: &mut StdRng) -> String {
    let drives_capital = rng.random_bool(0.5);
    format!(
        "{MODEL}{FX}[countries]\nXA = {{ transfer_pd = 0.02 }}\n[market]\ndrives_capital = {drives_capital}\n"
    )
}

/// Limits on sums, and with `on_capital` on capital too. Some name keys that no event has, or spell them otherwise.
pub fn limits(rng: &mut StdRng, on_capital: bool) -> Vec<Limit> {
    let scopes: [(&str, &[&str]); 7] = [
        ("portfolio", &[]),
        ("segment", &["energy", "Retail"]),
        ("rating", &["A", "bb", "D"]),
        ("country", &["XA", "xb", "XC"]),
        ("desk", &["NORTH", "south  east", "west"]),
        ("group", &["G1", "g2", "G9"]),
        ("obligor", &["O1", "O2", "O9"]),
    ];
    let sums = [("exposure", 900.0), ("expected_loss", 12.0), ("hhi", 1.0)];
    let capital =
        [("capital", 300.0), ("capital_share", 1.0), ("capital_per_exposure", 0.6), ("raroc", 0.05)];
    let mut limits: Vec<Limit> = Vec::new();
    for (scope, keys) in scopes {
        for (metric, largest) in sums.iter().chain(capital.iter().filter(|_| on_capital)).copied() {
            if [("obligor", "hhi"), ("portfolio", "capital_share")].contains(&(scope, metric)) {
                continue;
            }
            let is_max = rng.random_bool(0.7);
            for number in 0..rng.random_range(0..3) {
                let limit = Limit {
                    name: format!("{scope}-{metric}-{}", rng.random_range(0..=number)),
                    scope,
                    metric,
                    is_max,
                    threshold: rng.random_range(0.05..1.0) * largest,
                    warn_at: rng.random_bool(0.5).then_some(0.7),
                    hysteresis: if rng.random_bool(0.3) { 0.2 } else { 0.0 },
                    key: keys.choose(rng).copied().filter(|_| rng.random_bool(0.5)),
                    rating: (scope == "obligor" && rng.random_bool(0.3)).then_some("B"),
                };
                if !limits.iter().any(|other| {
                    (&other.name, other.key, other.rating) == (&limit.name, limit.key, limit.rating)
                }) {
                    limits.push(limit);
                }
            }
        }
    }
    limits
}

pub fn config(model: &str, limits: &[Limit]) -> String {
    limits.iter().map(Limit::toml).fold(model.to_owned(), |text, limit| text + &limit)
}

pub fn event(rng: &mut StdRng) -> Value {
    let loan = format!("L{}", rng.random_range(0..10));
    let obligor = format!("O{}", rng.random_range(0..6));
    let exposure = rng.random_range(0..300);
    let mut some = |choices: Value| {
        if rng.random_bool(0.4) { choices.as_array().unwrap().choose(rng).cloned() } else { None }
    };
    let grade = json!({"rating": some(json!(["A", "BB", "B"])), "pd": some(json!([0.0, 0.002, 0.03, 0.3]))});
    let description = json!({
        "segment": some(json!(["energy", "retail", "Energy"])), "group": some(json!(["G1", "G2", "g2", "G3", " g3"])),
        "country": some(json!(["XA", "xa", "XB"])), "multinational": some(json!([true, false])),
    });
    let balance = json!({"loan": loan, "exposure": exposure, "undrawn": some(json!([0, 70])), "lgd": some(json!([0.1, 0.9]))});
    let terms = json!({
        "lgd": 0.5, "ccf": some(json!([0.2])), "currency": some(json!(["EUR", "JPY"])),
        "desk": some(json!(["north", "North", "South East", "south\u{a0}east"])), "margin": some(json!([0.02])),
    });
    let about_obligor = |kind: &str| json!({"type": kind, "obligor": obligor});
    match rng.random_range(0..13) {
        0..5 => {
            [balance, terms, description, grade].into_iter().fold(about_obligor("loan_originated"), merged)
        }
        5 | 6 => merged(balance, json!({"type": "exposure_changed"})),
        7 => json!({"type": "loan_closed", "loan": loan}),
        8 => merged(about_obligor("rating_migrated"), grade),
        9 => about_obligor("obligor_defaulted"),
        10 => merged(about_obligor("obligor_cured"), grade),
        11 => merged(about_obligor("obligor_updated"), description),
        _ => merged(about_obligor("market_observed"), json!({"spread": 0.001 * f64::from(exposure)})),
    }
}
