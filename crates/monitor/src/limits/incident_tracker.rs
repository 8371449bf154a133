//! Remembers which limits are in warning or breach, and raises an alert at each change.

use hashbrown::HashMap;
use jiff::Timestamp;
use smallvec::SmallVec;
use tailwatch_risk::portfolio::{BookView, Scope, ScopeKey, Text};

use super::alert::{Alert, Attribution, Cause, Incident, Incidents, incident_key};
use super::reading::Reading;
use super::rules::{Cadence, Rule, Rules, State};
use super::workflow::Workflow;
use crate::book::{Stamp, UNDATED};

/// A limit that one key is in warning or breach of.
#[derive(Debug)]
struct OpenLimit {
    name: Text,
    cadence: Cadence,
    state: State,
}

/// One key to be checked against its rules of one cadence.
#[derive(Clone, Copy)]
pub struct KeyCheck<'a> {
    pub rules: &'a Rules,
    pub workflow: &'a Workflow,
    pub book: &'a BookView,
    pub key: ScopeKey,
    pub cadence: Cadence,
    pub now: Timestamp,
}

impl<'a> KeyCheck<'a> {
    fn applicable_rules(&self) -> SmallVec<[&'a Rule; 4]> {
        let Self { rules, book, key, cadence, .. } = *self;
        let grade =
            if key.scope == Scope::Obligor { book.positions[key.member as usize].grade } else { None };
        let mut applicable = rules.applicable(key.scope, || book.key_name(key), grade);
        applicable.retain(|rule| rule.cadence == cadence);
        applicable
    }
}

#[derive(Debug, Default)]
pub struct IncidentTracker {
    pub incidents: Incidents,
    /// Counts the alerts that no single event identifies.
    pub serial: u64,
    /// The incidents again, by the numbers that events come with.
    open: HashMap<ScopeKey, SmallVec<[OpenLimit; 2]>>,
    /// Raised and not yet taken.
    pub alerts: Vec<Alert>,
    /// While a book is being loaded, the limits that need all of it keep their states.
    pub is_book_partial: bool,
}

impl IncidentTracker {
    /// Takes up incidents from before a restart or a new config. Those whose limit or key is gone are cleared.
    pub fn resume(incidents: Incidents, serial: u64, rules: &Rules, book: &BookView, now: Timestamp) -> Self {
        let mut tracker = Self { incidents: incidents.clone(), serial, ..Self::default() };
        for Incident { alert, .. } in incidents.values() {
            let rule = rules
                .named(&alert.limit)
                .filter(|rule| (rule.scope, rule.metric) == (alert.scope, alert.metric));
            match rule
                .zip(book.find_key(alert.scope, &alert.key).filter(|key| book.key_name(*key) == alert.key))
            {
                Some((rule, key)) => tracker.open.entry(key).or_default().push(OpenLimit {
                    name: rule.name.clone(),
                    cadence: rule.cadence,
                    state: alert.state,
                }),
                None => tracker.clear(
                    &alert.limit,
                    &alert.key,
                    &Attribution::without_event(Cause::LimitChanged),
                    false,
                    now,
                ),
            }
        }
        tracker
    }

    /// The keys of a scope that have incidents, in order.
    pub fn open_keys(&self, scope: Scope) -> Vec<u32> {
        let mut members: Vec<u32> =
            self.open.keys().filter(|key| key.scope == scope).map(|key| key.member).collect();
        members.sort_unstable();
        members
    }

    /// Whether every rule would keep its state at both readings.
    pub fn is_unmoved(&self, check: KeyCheck, readings: [Reading; 2]) -> bool {
        let open = self.open.get(&check.key).map_or(&[][..], SmallVec::as_slice);
        check.applicable_rules().into_iter().all(|rule| {
            let state = open.iter().find(|open| open.name == rule.name).map_or(State::Ok, |open| open.state);
            let threshold = check.workflow.threshold(rule, &check.book.key_name(check.key), check.now);
            let judged =
                |reading| rule.value(reading).map_or(State::Ok, |value| rule.judge(value, threshold, state));
            readings.iter().all(|reading| judged(reading) == state)
        })
    }

    /// Raises an alert for each rule whose state has changed. `attribution` is asked only then, and hears whether
    /// the value rose.
    pub fn check(
        &mut self,
        check: KeyCheck,
        read: impl FnOnce() -> Reading,
        attribution: impl Fn(bool) -> Attribution,
    ) {
        let KeyCheck { workflow, book, key, cadence, now, .. } = check;
        let mut applicable = check.applicable_rules();
        let mut open =
            if self.open.is_empty() { SmallVec::new() } else { self.open.remove(&key).unwrap_or_default() };
        open.retain(|limit| {
            let stays = limit.cadence != cadence || applicable.iter().any(|rule| rule.name == limit.name);
            if !stays {
                self.clear(
                    &limit.name,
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
            let place = open.iter().position(|limit| limit.name == rule.name);
            let previous = place.map_or(State::Ok, |place| open[place].state);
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
            if let Some(place) = place {
                open.remove(place);
            }
            if state != State::Ok {
                open.push(OpenLimit { name: rule.name.clone(), cadence, state });
            }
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
        if alert.time == UNDATED {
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
