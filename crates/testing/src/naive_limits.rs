//! Every limit for every key, worked out anew from the events as `docs/limits.md` describes it. Only each obligor's PD,
//! rating and contribution come from the product.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;

use serde_json::Value;
use tailwatch_monitor::limits::State;
use tailwatch_monitor::machine::MonitorView;
use tailwatch_risk::portfolio::{Position, Status};

#[derive(Debug, Clone)]
pub struct Limit {
    pub name: String,
    pub scope: &'static str,
    pub metric: &'static str,
    pub is_max: bool,
    pub threshold: f64,
    pub warn_at: Option<f64>,
    pub hysteresis: f64,
    pub key: Option<&'static str>,
    pub rating: Option<&'static str>,
}

impl Limit {
    pub fn toml(&self) -> String {
        let Self { name, scope, metric, threshold, hysteresis, .. } = self;
        let bound = if self.is_max { "max" } else { "min" };
        let mut text = format!(
            "[[limits]]\nname = {name:?}\nscope = {scope:?}\nmetric = {metric:?}\n{bound} = {threshold:?}\nhysteresis = {hysteresis:?}\n"
        );
        if let Some(share) = self.warn_at {
            writeln!(text, "warn_at = {share}").unwrap();
        }
        for (setting, value) in [("key", self.key), ("rating", self.rating)] {
            if let Some(value) = value {
                writeln!(text, "{setting} = {value:?}").unwrap();
            }
        }
        text
    }

    fn state(&self, value: f64, previous: State) -> State {
        let slack = |state| if previous >= state { self.hysteresis * self.threshold } else { 0.0 };
        let (breaches, warns) = if self.is_max {
            (
                value > self.threshold - slack(State::Breach),
                self.warn_at.is_some_and(|share| value >= self.threshold * share - slack(State::Warning)),
            )
        } else {
            (
                value < self.threshold + slack(State::Breach),
                self.warn_at.is_some_and(|share| value <= self.threshold / share + slack(State::Warning)),
            )
        };
        if breaches {
            State::Breach
        } else if warns {
            State::Warning
        } else {
            State::Ok
        }
    }
}

pub fn folded(label: &str) -> String {
    label.to_lowercase().split_whitespace().collect::<Vec<_>>().join(" ")
}

/// By limit and folded key: every state but `ok`.
pub type States = BTreeMap<(String, String), State>;

/// One open loan.
struct Row {
    /// By scope.
    keys: BTreeMap<&'static str, String>,
    position: Position,
    exposure: f64,
    loss: f64,
    income: f64,
    contribution: f64,
}

/// Takes valid events in the order of their times.
#[derive(Default)]
pub struct NaiveBook {
    loans: BTreeMap<String, Value>,
    obligors: BTreeMap<String, Value>,
}

impl NaiveBook {
    pub fn apply(&mut self, event: &Value) {
        let copy = |fields: &[&str], to: &mut Value| {
            for field in fields.iter().filter(|field| !event[**field].is_null()) {
                to[*field] = event[*field].clone();
            }
        };
        if let Some(id) = event["obligor"].as_str() {
            copy(&["segment", "group", "country"], self.obligors.entry(id.into()).or_default());
        }
        let Some(id) = event["loan"].as_str() else { return };
        match (event["type"].as_str().unwrap(), self.loans.get_mut(id)) {
            ("loan_originated", _) => drop(self.loans.insert(id.into(), event.clone())),
            ("exposure_changed", Some(loan)) => copy(&["exposure", "undrawn", "lgd"], loan),
            _ => drop(self.loans.remove(id)),
        }
    }

    fn rows(&self, view: &MonitorView) -> Vec<Row> {
        let book = &view.snapshot.book;
        let contributions = view.contributions();
        let row = |loan: &Value| {
            let id = loan["obligor"].as_str().unwrap();
            let number = book.obligor(id).unwrap() as usize;
            let position = book.positions[number].clone();
            let facts = &self.obligors[id];
            let rating = position.rating.map(|rating| book.catalog.rating_name(rating));
            let keys = [
                ("portfolio", Some("portfolio")),
                ("obligor", Some(id)),
                ("rating", rating),
                ("desk", loan["desk"].as_str()),
                ("segment", facts["segment"].as_str()),
                ("group", facts["group"].as_str()),
                ("country", facts["country"].as_str()),
            ];
            let number_or = |field: &str, usual: f64| loan[field].as_f64().unwrap_or(usual);
            let rate = if loan["currency"] == "JPY" { 0.006 } else { 1.0 };
            let exposure = rate
                * (number_or("exposure", 0.0)
                    + number_or("ccf", book.catalog.default_ccf) * number_or("undrawn", 0.0));
            let loss = exposure * number_or("lgd", 0.0);
            Row {
                keys: keys.into_iter().filter_map(|(scope, key)| Some((scope, folded(key?)))).collect(),
                contribution: if loss > 0.0 {
                    contributions[number] * loss / position.amounts.loss.approx()
                } else {
                    0.0
                },
                income: exposure * number_or("margin", 0.0),
                position,
                exposure,
                loss,
            }
        };
        self.loans.values().map(row).collect()
    }

    /// The states that follow `previous` on this book.
    pub fn states(&self, limits: &[Limit], view: &MonitorView, previous: &States) -> States {
        let rows = self.rows(view);
        let catalog = &view.snapshot.book.catalog;
        let mut states = States::new();
        for limit in limits {
            let listed: &[&str] = match limit.scope {
                "portfolio" => &["portfolio"],
                "segment" => &["energy", "retail"],
                "rating" => &["a", "bb", "b", "d"],
                _ => &[],
            };
            let mut keys: BTreeSet<String> =
                rows.iter().filter_map(|row| row.keys.get(limit.scope).cloned()).collect();
            keys.extend(listed.iter().copied().chain(limit.key).map(folded));
            for key in keys {
                let own: Vec<&Row> =
                    rows.iter().filter(|row| row.keys.get(limit.scope) == Some(&key)).collect();
                let book = &view.snapshot.book;
                let obligor = book.obligor(&key.to_uppercase()).filter(|_| limit.scope == "obligor");
                let grade = obligor
                    .and_then(|number| book.positions[number as usize].grade)
                    .map(|grade| catalog.rating_name(grade));
                let is_empty = own.iter().all(|row| row.exposure == 0.0);
                if !applies(limit, limits, &key, grade)
                    || (is_empty && !limit.is_max && limit.key.is_none() && listed.is_empty())
                {
                    continue;
                }
                let Some(value) = value(limit.metric, &own, view.snapshot.risk.capital()) else { continue };
                let name = (limit.name.clone(), key);
                let state = limit.state(value, previous.get(&name).copied().unwrap_or_default());
                if state != State::Ok {
                    states.insert(name, state);
                }
            }
        }
        states
    }
}

fn applies(limit: &Limit, limits: &[Limit], key: &str, grade: Option<&str>) -> bool {
    let fits = |limit: &Limit| {
        limit.key.is_none_or(|own| folded(own) == key) && limit.rating.is_none_or(|own| Some(own) == grade)
    };
    let peers: Vec<&Limit> = limits
        .iter()
        .filter(|other| {
            (other.scope, other.metric, other.is_max) == (limit.scope, limit.metric, limit.is_max)
                && fits(other)
        })
        .collect();
    let rank = |limit: &Limit| (limit.key.is_some(), limit.rating.is_some());
    let has_namesake = |one: &Limit| peers.iter().filter(|other| other.name == one.name).count() > 1;
    fits(limit)
        && !peers
            .iter()
            .any(|other| rank(other) > rank(limit) && (other.name == limit.name || !has_namesake(other)))
}

fn value(metric: &str, rows: &[&Row], portfolio_capital: f64) -> Option<f64> {
    let performing = || rows.iter().filter(|row| row.position.status == Status::Performing);
    let sum = |of: &dyn Fn(&Row) -> f64| performing().map(|row| of(row)).sum::<f64>();
    let over = |top: f64, bottom: f64| (bottom > 0.0).then(|| top / bottom);
    let exposure = sum(&|row| row.exposure);
    let expected_loss = sum(&|row| row.loss * row.position.total_pd);
    let capital = sum(&|row| row.contribution) - expected_loss;
    match metric {
        "exposure" => Some(rows.iter().map(|row| row.exposure).sum()),
        "expected_loss" => Some(expected_loss),
        "capital" => Some(capital),
        "capital_share" => over(capital, portfolio_capital),
        "capital_per_exposure" => over(capital, exposure),
        "raroc" => over(sum(&|row| row.income) - expected_loss, capital),
        _ => {
            let of_obligor = |row: &Row| {
                sum(&|other| if other.keys["obligor"] == row.keys["obligor"] { other.exposure } else { 0.0 })
            };
            over(sum(&|row| row.exposure * of_obligor(row)), exposure * exposure)
        }
    }
}
