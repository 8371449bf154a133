//! The contract's rules written as plainly as possible, and random streams to try them on.

use std::collections::BTreeMap;

use rand::rngs::StdRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use tailwatch_monitor::limits::State;
use tailwatch_risk::book::BookView;
use tailwatch_risk::portfolio::{Position, Status};

use crate::world::*;

const LIFE_CYCLE: [&str; 7] = [
    "loan_originated",
    "exposure_changed",
    "obligor_updated",
    "rating_migrated",
    "obligor_defaulted",
    "obligor_cured",
    "loan_closed",
];

/// Few names and few distinct times, so that events collide. They come shuffled, some twice.
pub fn stream(seed: u64, count: usize) -> Vec<Value> {
    let mut rng = StdRng::seed_from_u64(seed);
    let mut events: Vec<Value> = Vec::new();
    for n in 0..count {
        let id = format!("L{}", rng.random_range(0..24));
        let obligor = format!("O{}", rng.random_range(0..6));
        let amount = f64::from(rng.random_range(-2000..60_000)) / 100.0;
        let segment = ["energy", "retail"].choose(&mut rng);
        let rating = ["A", "BB", "B", "B", "D"].choose(&mut rng);
        let body = match rng.random_range(0..20) {
            0..4 => merged(loan(&id, &obligor, amount), json!({"segment": segment, "rating": rating})),
            4..6 => merged(loan(&id, &obligor, amount), json!({"segment": null, "rating": null})),
            6..12 => drawn(&id, amount),
            12..14 => json!({"type": "loan_closed", "loan": id}),
            14 | 15 => json!({"type": "rating_migrated", "obligor": obligor, "rating": rating}),
            16 => json!({"type": "obligor_defaulted", "obligor": obligor}),
            17 | 18 => json!({"type": "obligor_cured", "obligor": obligor}),
            _ => json!({"type": "obligor_updated", "obligor": obligor, "segment": segment}),
        };
        let seq = rng.random_bool(0.3).then(|| rng.random_range(0..3));
        events.push(merged(
            stamped(rng.random_range(0..count / 3 + 1), body),
            json!({"id": format!("e{n}"), "seq": seq}),
        ));
    }
    let again: Vec<Value> = events.sample(&mut rng, count / 5).cloned().collect();
    events.extend(again);
    events.shuffle(&mut rng);
    events
}

/// By obligor with open loans: its cents, and its PD if it is performing.
pub type Summary = BTreeMap<String, (i64, Status, f64)>;

/// Sorts the events and plays them in order.
pub fn summary(events: &[Value]) -> Summary {
    let text = |event: &Value, field: &str| event[field].as_str().map(String::from);
    let mut events = events.to_vec();
    events.sort_by_key(|e| {
        (
            text(e, "time"),
            e["seq"].as_i64(),
            LIFE_CYCLE.iter().position(|kind| e["type"] == *kind),
            text(e, "id"),
        )
    });
    let mut loans: BTreeMap<String, (Option<String>, f64, bool)> = BTreeMap::new();
    let mut obligors: BTreeMap<String, (bool, Option<f64>, bool)> = BTreeMap::new();
    for event in &events {
        if let Some(id) = text(event, "loan") {
            let loan = loans.entry(id).or_default();
            loan.1 = event["exposure"].as_f64().unwrap_or(loan.1);
            match event["type"].as_str().unwrap() {
                "loan_originated" => (loan.0, loan.2) = (text(event, "obligor"), true),
                "loan_closed" => loan.2 = false,
                _ => {}
            }
        }
        if let Some(id) = text(event, "obligor") {
            let obligor = obligors.entry(id).or_default();
            obligor.0 |= event["segment"].is_string();
            match (event["type"].as_str().unwrap(), event["rating"].as_str()) {
                ("obligor_defaulted", _) | (_, Some("D")) => obligor.2 = true,
                ("obligor_cured", _) => obligor.2 = false,
                (_, Some("A")) => obligor.1 = Some(0.001),
                (_, Some("BB")) => obligor.1 = Some(0.01),
                (_, Some(_)) => obligor.1 = Some(0.05),
                (_, None) => {}
            }
        }
    }
    let mut summary = Summary::new();
    for (obligor, amount, _) in loans.into_values().filter(|loan| loan.2) {
        let (status, pd) = match obligors[obligor.as_ref().unwrap()] {
            (_, _, true) => (Status::Defaulted, 0.0),
            (true, Some(pd), _) => (Status::Performing, pd),
            _ => (Status::Pending, 0.0),
        };
        summary.entry(obligor.unwrap()).or_insert((0, status, pd)).0 +=
            (amount.max(0.0) * 100.0).round() as i64;
    }
    summary
}

/// The same of a real book.
pub fn summary_of(book: &BookView) -> Summary {
    let entry = |(p, number): (&Position, u32)| {
        (
            book.obligors.name(number).to_string(),
            ((p.amounts.exposure.to_f64() * 100.0).round() as i64, p.status, p.pd),
        )
    };
    book.positions.iter().zip(0..).filter(|(p, _)| p.amounts.loans > 0).map(entry).collect()
}

/// Every change of state under `SINGLE_NAME`, as the obligor, the state and the event, from the whole book anew
/// after each arrival.
pub fn changes(events: &[Value]) -> Vec<(String, State, String)> {
    let mut states = BTreeMap::new();
    let mut found = Vec::new();
    for count in 1..=events.len() {
        let book = summary(&events[..count]);
        for obligor in (0..6).map(|n| format!("O{n}")) {
            let state = match book.get(&obligor).map_or(0, |entry| entry.0) {
                100_001.. => State::Breach,
                90_000.. => State::Warning,
                _ => State::Ok,
            };
            if states.insert(obligor.clone(), state).unwrap_or_default() != state {
                found.push((obligor, state, events[count - 1]["id"].as_str().unwrap().into()));
            }
        }
    }
    found.sort();
    found
}
