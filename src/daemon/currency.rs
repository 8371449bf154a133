//! Judges how current the input is.
//!
//! A survey gives the partitions' ends at some moment. Once all are reached, the figures are complete as of then.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use imbl::OrdMap;

use crate::kafka::Survey;
use crate::monitor::Flag;
use crate::store::Cursor;

const LAGGING_AFTER: Duration = Duration::from_secs(5);

#[derive(Debug, Default)]
pub struct Intake {
    latest: Option<Arc<Survey>>,
    /// The survey whose ends are being read up to.
    target: Option<Arc<Survey>>,
    pub current_as_of: Option<Instant>,
    unreachable: bool,
    /// When each partition was last read to its end. Offsets have gaps, so a cursor may never reach the end itself.
    ended: HashMap<String, Instant>,
    /// Each partition's end, and since when it has been that.
    ends: HashMap<String, (i64, Instant)>,
}

impl Intake {
    pub fn surveyed(&mut self, survey: Option<Arc<Survey>>) {
        self.unreachable = survey.is_none();
        let Some(survey) = survey else { return };
        for (key, end) in partitions(&survey) {
            let known = self.ends.entry(key).or_insert((end, survey.started));
            if known.0 != end {
                *known = (end, survey.started);
            }
        }
        let is_same_shape = |target: &Arc<Survey>| partitions(target).count() == partitions(&survey).count();
        self.target = self.target.take().filter(is_same_shape).or(Some(survey.clone()));
        self.latest = Some(survey);
    }

    pub fn ended(&mut self, partitions: impl IntoIterator<Item = String>) {
        self.ended.extend(partitions.into_iter().map(|key| (key, Instant::now())));
    }

    fn behind(&self, key: &String, end: i64, cursors: &OrdMap<String, Cursor>) -> i64 {
        let has_ended =
            self.ended.get(key).zip(self.ends.get(key)).is_some_and(|(ended, (_, since))| ended >= since);
        if has_ended { 0 } else { cursors.get(key).map_or(end.max(1), |cursor| (end - cursor.next).max(0)) }
    }

    pub fn advance(&mut self, cursors: &OrdMap<String, Cursor>) {
        // A partition's own end must have been seen once, so that its stored offset has been checked.
        let is_reached = |(key, end): (String, i64)| {
            let is_checked = self.current_as_of.is_some()
                || self.ended.contains_key(&key)
                || cursors.get(&key).is_some_and(|cursor| cursor.next > end);
            is_checked && self.behind(&key, end, cursors) == 0
        };
        if let Some(target) = self.target.clone().filter(|target| partitions(target).all(is_reached)) {
            self.current_as_of = Some(target.started);
            self.target = self.latest.clone().filter(|latest| !Arc::ptr_eq(latest, &target));
        }
    }

    pub fn lags(&self, cursors: &OrdMap<String, Cursor>) -> Vec<(&str, i64)> {
        let of_topic = |topic: &str, ends: &[i64]| {
            ends.iter().zip(0..).map(|(end, p)| self.behind(&Cursor::key(topic, p), *end, cursors)).sum()
        };
        self.latest
            .iter()
            .flat_map(|survey| &survey.ends)
            .map(|(topic, ends)| (topic.as_str(), of_topic(topic, ends)))
            .collect()
    }

    /// Whether all that existed a moment ago has been read.
    pub fn is_current(&self) -> bool {
        self.current_as_of.is_some_and(|as_of| as_of.elapsed() < LAGGING_AFTER)
    }

    pub fn flags(&self, inputs: &[String]) -> Vec<Flag> {
        let is_missing = |topic: &String| {
            self.latest.as_ref().is_some_and(|survey| survey.ends.get(topic).is_none_or(Vec::is_empty))
        };
        let flags = [
            (Flag::CatchingUp, self.current_as_of.is_none()),
            (Flag::Lagging, self.current_as_of.is_some() && !self.is_current()),
            (Flag::BrokerUnreachable, self.unreachable),
            (Flag::MissingTopic, inputs.iter().any(is_missing)),
        ];
        flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0).collect()
    }
}

fn partitions(survey: &Survey) -> impl Iterator<Item = (String, i64)> {
    survey.ends.iter().flat_map(|(topic, ends)| {
        ends.iter().zip(0..).map(|(end, partition)| (Cursor::key(topic, partition), *end))
    })
}
