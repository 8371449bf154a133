//! Where every limit stands on one book, with no memory of earlier states. It visits every key, so it belongs to
//! readers and not to the event path.

use indexmap::IndexMap;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::portfolio::{Scope, ScopeKey, Total};

use super::metric_reader::MetricReader;
use super::reading::{Metric, Reading};
use super::rules::{Cadence, Rule, Rules, State};
use super::workflow::Workflow;

/// One limit for one key.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Standing {
    pub limit: String,
    pub key: String,
    pub scope: Scope,
    pub metric: Metric,
    pub state: State,
    pub value: f64,
    /// With any temporary increase.
    pub threshold: f64,
    /// `max` or `min`.
    pub bound: &'static str,
    /// How far the value is within the threshold. Negative in a breach.
    pub headroom: f64,
    /// 1 at the threshold, and more beyond it. Null where that ratio has no meaning.
    pub utilisation: Option<f64>,
}

impl Standing {
    pub fn new(rule: &Rule, key: &str, value: f64, threshold: f64) -> Self {
        let (used, allowed) = if rule.is_max { (value, threshold) } else { (threshold, value) };
        Self {
            limit: rule.name.to_string(),
            key: key.into(),
            scope: rule.scope,
            metric: rule.metric,
            state: rule.judge(value, threshold, State::Ok),
            bound: if rule.is_max { "max" } else { "min" },
            headroom: allowed - used,
            utilisation: (allowed > 0.0 && used >= 0.0).then(|| used / allowed),
            value,
            threshold,
        }
    }
}

/// A key under a limit, which is listed if it is among the nearest to the threshold.
struct Candidate<'a> {
    key: ScopeKey,
    rule: &'a Rule,
    value: f64,
    /// How far the value is past the threshold, as a share of that. It is negative within the limit.
    excess: f64,
}

/// Every warning and breach, and for each limit the `nearest` keys that are within it, the fullest first.
/// Limits on the portfolio, segments and ratings list all their keys.
pub fn standings(
    rules: &Rules,
    workflow: &Workflow,
    reader: &MetricReader,
    stresses: &[MetricReader],
    nearest: usize,
    now: Timestamp,
) -> Vec<Standing> {
    let book = reader.book;
    // By the limit's name.
    let mut found: IndexMap<&str, Vec<Candidate>> =
        rules.all.iter().map(|rule| (rule.name.as_str(), Vec::new())).collect();
    let by_nearness = |a: &Candidate, b: &Candidate| b.excess.total_cmp(&a.excess).then(a.key.cmp(&b.key));
    let trim = |entries: &mut Vec<Candidate>| {
        entries.sort_by(by_nearness);
        let mut within = 0;
        entries.retain(|Candidate { key, rule, value, .. }| {
            let is_ok = rule.judge(*value, rule.threshold, State::Ok) == State::Ok;
            within += usize::from(is_ok);
            !is_ok || within <= nearest || key.scope <= Scope::Rating
        });
    };
    let mut visit = |key: ScopeKey, grade: Option<u16>, total: &dyn Fn() -> Total| {
        for rule in rules.applicable(key.scope, || book.key_name(key), grade) {
            let reading = match rule.cadence {
                Cadence::EachEvent => Reading::exact(total()),
                Cadence::EachBatch => reader.read(key, total()),
                Cadence::Stress(index) => stresses[index].read(key, total()),
            };
            let Some(value) = rule.value(&reading) else { continue };
            let beyond = if rule.is_max { value - rule.threshold } else { rule.threshold - value };
            let entries = found.entry(&rule.name).or_default();
            if entries.len() == entries.capacity() && entries.len() >= 4 * nearest + 1024 {
                trim(entries);
                entries.reserve(entries.len());
            }
            entries.push(Candidate {
                excess: beyond / rule.threshold.abs().max(f64::MIN_POSITIVE),
                key,
                rule,
                value,
            });
        }
    };
    for scope in Scope::ALL.into_iter().filter(|scope| rules.all.iter().any(|rule| rule.scope == *scope)) {
        if scope == Scope::Obligor {
            for (position, obligor) in
                book.positions.iter().zip(0..).filter(|(position, _)| position.amounts.loans > 0)
            {
                visit(ScopeKey::obligor(obligor), position.grade, &|| Total::of(position, &position.amounts));
            }
        } else {
            for member in book.totals.members(scope) {
                visit(ScopeKey { scope, member }, None, &|| book.total(ScopeKey { scope, member }));
            }
        }
    }
    for entries in found.values_mut() {
        trim(entries);
    }
    let standing = |Candidate { key, rule, value, .. }: Candidate| {
        let name = book.key_name(key);
        Standing::new(rule, &name, value, workflow.threshold(rule, &name, now))
    };
    found.into_values().flatten().map(standing).collect()
}
