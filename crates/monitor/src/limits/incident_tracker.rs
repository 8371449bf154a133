//! Remembers which limits are in warning or breach, and raises an alert at each change.

use hashbrown::HashMap;
use jiff::Timestamp;
use smallvec::SmallVec;
use tailwatch_risk::portfolio::{Scope, Text};

use super::alert::{Alert, Attribution, Cause, Incident, Incidents, incident_key};
use super::limit_list::{LimitKey, LimitList, RulesOfKey};
use super::reading::Reading;
use super::rules::{Cadence, State};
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
    pub list: LimitList<'a>,
    pub workflow: &'a Workflow,
    pub key: LimitKey,
    pub cadence: Cadence,
    pub now: Timestamp,
}

impl<'a> KeyCheck<'a> {
    fn applicable_rules(&self) -> RulesOfKey<'a> {
        let mut applicable = self.list.rules_of(self.key);
        applicable.retain(|rule| rule.cadence == self.cadence);
        applicable
    }
}

#[derive(Debug, Default)]
pub struct IncidentTracker {
    pub incidents: Incidents,
    /// Counts the alerts that no single event identifies.
    pub serial: u64,
    /// The incidents again, by the numbers that events come with.
    open: HashMap<LimitKey, SmallVec<[OpenLimit; 2]>>,
    /// Whether any key that is only in the config has had an incident.
    awaits_keys: bool,
    /// Raised and not yet taken.
    alerts: Vec<Alert>,
    /// While a book is being loaded, the limits that need all of it keep their states.
    pub is_book_partial: bool,
}

impl IncidentTracker {
    /// Takes up incidents from before a restart or a new config. Those whose limit no longer applies to their key are cleared.
    pub fn resume(incidents: Incidents, serial: u64, list: LimitList, now: Timestamp) -> Self {
        let mut tracker = Self { incidents: incidents.clone(), serial, ..Self::default() };
        for Incident { alert, .. } in incidents.values() {
            if let Some(key) = list.find(alert.scope, &alert.key)
                && list.name(key) == alert.key
                && let Some(rule) = list
                    .rules_of(key)
                    .into_iter()
                    .find(|rule| rule.name == alert.limit && rule.metric == alert.metric)
            {
                let limit = OpenLimit { name: rule.name.clone(), cadence: rule.cadence, state: alert.state };
                tracker.open.entry(key).or_default().push(limit);
                tracker.awaits_keys |= key.in_book().is_none();
            } else {
                tracker.clear(
                    &alert.limit,
                    &alert.key,
                    &Attribution::without_event(Cause::LimitChanged),
                    false,
                    now,
                );
            }
        }
        tracker
    }

    /// The alerts since the last call. `record_written` is of the record that led to them.
    pub fn take_alerts(&mut self, record_written: Option<Timestamp>) -> Vec<Alert> {
        for alert in &self.alerts {
            if let Some(incident) = self.incidents.get_mut(&incident_key(&alert.limit, &alert.key)) {
                incident.record_written = record_written;
            }
        }
        std::mem::take(&mut self.alerts)
    }

    /// `keys`, which are of one scope, and the others of it that have incidents, in order.
    pub fn with_open_keys(&self, scope: Scope, mut keys: Vec<LimitKey>) -> Vec<LimitKey> {
        keys.extend(self.open.keys().filter(|key| key.scope() == scope));
        keys.sort();
        keys.dedup();
        keys
    }

    /// Moves to a key the incidents that it had before any event named it.
    fn take_over_from_config(&mut self, check: KeyCheck, attribution: impl Fn() -> Attribution) {
        let KeyCheck { list, key, now, .. } = check;
        let name = list.name(key);
        let Some(awaited) = list.as_named_in_config(key.scope(), &name) else { return };
        for limit in self.open.remove(&awaited).unwrap_or_default() {
            if list.name(awaited) == name {
                self.open.entry(key).or_default().push(limit);
            } else {
                self.clear(&limit.name, &list.name(awaited), &attribution(), false, now);
            }
        }
    }

    /// Whether every rule would keep its state at both readings.
    pub fn is_unmoved(&self, check: KeyCheck, readings: [Reading; 2]) -> bool {
        let open = self.open.get(&check.key).map_or(&[][..], SmallVec::as_slice);
        check.applicable_rules().into_iter().all(|rule| {
            let state = open.iter().find(|open| open.name == rule.name).map_or(State::Ok, |open| open.state);
            let threshold = check.workflow.threshold(rule, &check.list.name(check.key), check.now);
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
        let KeyCheck { list, workflow, key, cadence, now } = check;
        match key {
            LimitKey::InBook(_) if self.awaits_keys => {
                self.take_over_from_config(check, || attribution(false));
            }
            LimitKey::InBook(_) => {}
            // It has come into the book since its incident opened, and is checked as a key of that.
            LimitKey::OnlyInConfig { rule, .. } if !list.keys_named_by(rule).contains(&key) => return,
            LimitKey::OnlyInConfig { .. } => {}
        }
        let mut applicable = check.applicable_rules();
        let mut open =
            if self.open.is_empty() { SmallVec::new() } else { self.open.remove(&key).unwrap_or_default() };
        open.retain(|limit| {
            let stays = limit.cadence != cadence || applicable.iter().any(|rule| rule.name == limit.name);
            if !stays {
                self.clear(
                    &limit.name,
                    &list.name(key),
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
            let name = list.name(key);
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
            self.awaits_keys |= key.in_book().is_none();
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
            self.incidents.insert(key, Incident { alert: alert.clone(), raised: now, record_written: None });
        }
        self.alerts.push(alert);
    }
}
