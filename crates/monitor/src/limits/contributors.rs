//! The obligors that weigh most in an incident. It visits the whole book once, so it is a reader's work.

use hashbrown::HashMap;
use tailwatch_risk::portfolio::{Amounts, Scope, ScopeKey, Total};

use super::alert::Alert;
use super::metric_reader::MetricReader;
use super::reading::Metric;

/// For each alert, up to `count` obligors of its key, each with its own part of the metric's amount.
pub fn contributors(reader: &MetricReader, alerts: &[&Alert], count: usize) -> Vec<Vec<(u32, f64)>> {
    let book = reader.book;
    let mut asking: HashMap<ScopeKey, Vec<usize>> = HashMap::new();
    for (index, alert) in alerts.iter().enumerate() {
        if let Some(key) = book.find_key(alert.scope, &alert.key) {
            asking.entry(key).or_default().push(index);
        }
    }
    let obligors: Vec<u32> = if asking.keys().all(|key| key.scope == Scope::Obligor) {
        asking.keys().map(|key| key.member).collect()
    } else {
        (0..book.positions.len() as u32).collect()
    };
    let mut found: Vec<Vec<(u32, f64)>> = vec![Vec::new(); alerts.len()];
    for obligor in obligors {
        let holding = book.holding(obligor);
        let mut weigh = |key: ScopeKey, part: &Amounts| {
            for index in asking.get(&key).into_iter().flatten() {
                let total = Total::of(&holding.position, part);
                let value = match alerts[*index].metric {
                    Metric::Exposure | Metric::Hhi => total.gross_exposure().to_f64(),
                    Metric::ExpectedLoss => total.expected_loss.to_f64(),
                    _ => {
                        reader.contribution(ScopeKey::obligor(obligor)) * part.loss.approx()
                            / holding.position.amounts.loss.approx()
                            - total.expected_loss.approx()
                    }
                };
                let largest = &mut found[*index];
                if value > 0.0 {
                    largest.insert(largest.partition_point(|(_, other)| *other >= value), (obligor, value));
                    largest.truncate(count);
                }
            }
        };
        weigh(ScopeKey::obligor(obligor), &holding.position.amounts);
        holding.for_each_key(weigh);
    }
    found
}
