//! Remembers which limits are in warning or breach, and raises an alert at each change.

use hashbrown::HashMap;
use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::gauge::Reading;
use super::rules::{Cadence, Metric, Rules, State};
use super::workflow::Workflow;
use crate::book::{BookView, Scope, ScopeKey, Stamp, Text};

/// Why a state changed, or capital moved.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    NewBusiness,
    Repayment,
    Migration,
    /// A default or a cure.
    Default,
    /// A new segment, group or country.
    Reclassification,
    /// A changed config, or a temporary increase that began or ended.
    LimitChanged,
    /// The same book, computed anew.
    Recomputation,
    /// A new publisher found that the last published state was not its own.
    Reconciliation,
}

/// A change of state. The same change always has the same `id`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Alert {
    pub id: String,
    pub limit: String,
    pub key: String,
    pub state: State,
    pub previous: State,
    /// Null where a ratio has lost its denominator, or the limit is gone.
    pub value: Option<f64>,
    pub threshold: f64,
    /// That of the event, or else of the check.
    #[schemars(with = "String")]
    pub time: Timestamp,
    /// The id of the event that caused it.
    pub event: Option<String>,
    pub cause: Cause,
    pub scope: Scope,
    pub metric: Metric,
}

/// A limit that is in warning or breach for one key.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Incident {
    /// The alert that put it in this state.
    pub alert: Alert,
    /// When this instance raised it.
    pub raised: Timestamp,
}

/// By `incident_key`.
pub type Incidents = imbl::OrdMap<String, Incident>;

/// Names hold no control characters, so this one keeps the two apart.
pub fn incident_key(limit: &str, key: &str) -> String {
    format!("{limit}\u{1f}{key}")
}

/// What led to a check.
#[derive(Debug, Clone)]
pub struct Attribution {
    pub cause: Cause,
    pub event: Option<Stamp>,
}

impl Attribution {
    pub fn without_event(cause: Cause) -> Self {
        Self { cause, event: None }
    }
}

impl Alert {
    /// An event takes effect once, so it identifies the changes that it causes at once. Others take a `serial`.
    pub fn identified(mut self, event: Option<&Stamp>, serial: u64) -> Self {
        let identity = (
            &self.limit,
            &self.key,
            self.previous,
            self.state,
            self.time,
            &self.event,
            event.map(|stamp| (stamp.seq, stamp.kind)),
            serial,
        );
        let bytes = serde_json::to_vec(&identity).unwrap_or_default();
        self.id = format!("{:032x}", xxhash_rust::xxh3::xxh3_128(&bytes));
        self
    }
}

/// The limits that one key is not clear of, by name.
type OpenLimits = SmallVec<[(Text, Cadence, State); 2]>;

#[derive(Debug, Default)]
pub struct IncidentTracker {
    pub incidents: Incidents,
    /// Counts the alerts that no single event identifies.
    pub serial: u64,
    /// The incidents again, by the numbers that events come with.
    open: HashMap<ScopeKey, OpenLimits>,
    /// Raised and not yet taken.
    pub alerts: Vec<Alert>,
    /// While a book is being loaded, the limits that need all of it keep their states.
    pub is_book_partial: bool,
}

impl IncidentTracker {
    /// Takes up incidents from before a restart or a new config. Those whose limit or key is gone are cleared.
    pub fn resume(incidents: Incidents, serial: u64, rules: &Rules, book: &BookView, now: Timestamp) -> Self {
        let mut watch = Self { incidents: incidents.clone(), serial, ..Self::default() };
        for Incident { alert, .. } in incidents.values() {
            let rule = rules
                .named(&alert.limit)
                .filter(|rule| (rule.scope, rule.metric) == (alert.scope, alert.metric));
            match rule
                .zip(book.find_key(alert.scope, &alert.key).filter(|key| book.key_name(*key) == alert.key))
            {
                Some((rule, key)) => {
                    watch.open.entry(key).or_default().push((rule.name.clone(), rule.cadence, alert.state))
                }
                None => watch.clear(
                    &alert.limit,
                    &alert.key,
                    &Attribution::without_event(Cause::LimitChanged),
                    false,
                    now,
                ),
            }
        }
        watch
    }

    /// The keys of a scope that have incidents, in order.
    pub fn open_keys(&self, scope: Scope) -> Vec<u32> {
        let mut members: Vec<u32> = self.open.keys().filter(|key| key.0 == scope).map(|key| key.1).collect();
        members.sort_unstable();
        members
    }

    /// Whether every rule that is checked by batch would keep its state at both readings.
    pub fn is_unmoved(
        &self,
        rules: &Rules,
        workflow: &Workflow,
        book: &BookView,
        key: ScopeKey,
        readings: [Reading; 2],
        now: Timestamp,
    ) -> bool {
        let grade = if key.0 == Scope::Obligor { book.positions[key.1 as usize].grade } else { None };
        rules
            .applicable(key.0, || book.key_name(key), grade)
            .iter()
            .filter(|rule| rule.cadence == Cadence::EachBatch)
            .all(|rule| {
                let open =
                    self.open.get(&key).and_then(|open| open.iter().find(|(name, ..)| *name == rule.name));
                let (state, threshold) = (
                    open.map_or(State::Ok, |open| open.2),
                    workflow.threshold(rule, &book.key_name(key), now),
                );
                readings.iter().all(|reading| {
                    rule.value(reading).map_or(State::Ok, |value| rule.judge(value, threshold, state))
                        == state
                })
            })
    }

    /// Checks one key against its rules of one pace. `occasion` is asked only on a change, and hears whether the
    /// state got worse.
    #[expect(
        clippy::too_many_arguments,
        reason = "a check needs the rules, the book, the clock and two lazy inputs"
    )]
    pub fn check(
        &mut self,
        rules: &Rules,
        workflow: &Workflow,
        book: &BookView,
        (key, cadence): (ScopeKey, Cadence),
        now: Timestamp,
        read: impl FnOnce() -> Reading,
        attribution: impl Fn(bool) -> Attribution,
    ) {
        let grade = if key.0 == Scope::Obligor { book.positions[key.1 as usize].grade } else { None };
        let mut applicable = rules.applicable(key.0, || book.key_name(key), grade);
        applicable.retain(|rule| rule.cadence == cadence);
        let mut open =
            if self.open.is_empty() { SmallVec::new() } else { self.open.remove(&key).unwrap_or_default() };
        open.retain(|(name, own_cadence, _)| {
            let stays = *own_cadence != cadence || applicable.iter().any(|rule| rule.name == *name);
            if !stays {
                self.clear(
                    name,
                    &book.key_name(key),
                    &attribution(false),
                    cadence == Cadence::EachEvent,
                    now,
                );
            }
            stays
        });
        if self.is_book_partial {
            applicable.retain(|rule| !rule.needs_whole_book());
        }
        let reading = (!applicable.is_empty()).then(read);
        for (rule, reading) in applicable.into_iter().zip(reading.iter().cycle()) {
            let place = open.iter().position(|(name, ..)| *name == rule.name);
            let previous = place.map_or(State::Ok, |place| open[place].2);
            let value = rule.value(reading);
            let judge =
                |threshold: f64| value.map_or(State::Ok, |value| rule.judge(value, threshold, previous));
            if previous == State::Ok && judge(rule.threshold) == State::Ok {
                continue;
            }
            let name = book.key_name(key);
            let threshold = workflow.threshold(rule, &name, now);
            let state = judge(threshold);
            if state == previous {
                continue;
            }
            place.map(|place| open.remove(place));
            open.extend((state != State::Ok).then(|| (rule.name.clone(), cadence, state)));
            let alert = Alert {
                id: String::new(),
                limit: rule.name.to_string(),
                key: name.into(),
                time: now,
                event: None,
                cause: Cause::LimitChanged,
                scope: rule.scope,
                metric: rule.metric,
                state,
                previous,
                value,
                threshold,
            };
            // For a minimum, it is a fall that makes things worse.
            self.raise(
                alert,
                &attribution((state > previous) == rule.is_max),
                cadence == Cadence::EachEvent,
                now,
            );
        }
        if !open.is_empty() {
            self.open.insert(key, open);
        }
    }

    /// Ends an incident whose limit no longer applies.
    fn clear(&mut self, limit: &str, key: &str, attribution: &Attribution, by_event: bool, now: Timestamp) {
        if let Some(Incident { alert, .. }) = self.incidents.get(&incident_key(limit, key)).cloned() {
            self.raise(
                Alert { state: State::Ok, previous: alert.state, value: None, ..alert },
                attribution,
                by_event,
                now,
            );
        }
    }

    fn raise(&mut self, alert: Alert, attribution: &Attribution, by_event: bool, now: Timestamp) {
        let event = attribution.event.as_ref();
        let by_event = by_event && event.is_some();
        self.serial += u64::from(!by_event);
        let alert = Alert {
            cause: attribution.cause,
            time: event.map_or(now, Stamp::time),
            event: event.map(|stamp| stamp.id.to_string()),
            ..alert
        };
        let mut alert = alert.identified(event, if by_event { 0 } else { self.serial });
        // An undated book's rows have no time to show.
        if alert.time == crate::book::UNDATED {
            alert.time = now;
        }
        let key = incident_key(&alert.limit, &alert.key);
        if alert.state == State::Ok {
            self.incidents.remove(&key);
        } else {
            self.incidents.insert(key, Incident { alert: alert.clone(), raised: now });
        }
        self.alerts.push(alert);
    }
}
