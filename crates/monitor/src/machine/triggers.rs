//! `[recompute]`: when the figures are computed anew.

use jiff::Timestamp;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::setting::{SettingError, require};
use tailwatch_risk::transform::Risk;

/// Triggers that come within this of the first make one run.
const SETTLE_SECONDS: f64 = 0.2;

/// Zero turns a threshold off.
#[derive(Debug, Clone, Copy, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RecomputeSettings {
    pub exposure_share: f64,
    pub large_event_share: f64,
    pub capital_move: f64,
    pub events: u64,
    pub max_age_seconds: f64,
    /// On nearing the grid's edge, or an error estimate above its tolerance.
    pub on_resolution: bool,
    pub min_interval_seconds: f64,
    /// How often the simulation checks the transform engine.
    pub audit_interval_seconds: f64,
}

impl Default for RecomputeSettings {
    fn default() -> Self {
        Self {
            exposure_share: 0.1,
            large_event_share: 0.01,
            capital_move: 0.1,
            events: 1_000_000,
            max_age_seconds: 3600.0,
            on_resolution: true,
            min_interval_seconds: 5.0,
            audit_interval_seconds: 0.0,
        }
    }
}

impl RecomputeSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        for (key, share) in [
            ("exposure_share", self.exposure_share),
            ("large_event_share", self.large_event_share),
            ("capital_move", self.capital_move),
        ] {
            require(
                (0.0..=1.0).contains(&share),
                &["recompute", key],
                "must be a fraction from 0 to 1 (10% is 0.1)",
            )?;
        }
        for (key, seconds) in [
            ("max_age_seconds", self.max_age_seconds),
            ("min_interval_seconds", self.min_interval_seconds),
            ("audit_interval_seconds", self.audit_interval_seconds),
        ] {
            require((0.0..=1e9).contains(&seconds), &["recompute", key], "must be from 0 to 1e9")?;
        }
        Ok(())
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Request,
    Config,
    LargeEvent,
    GridRange,
    Accuracy,
    CapitalMove,
    ExposureShare,
    EventCount,
    Age,
    Audit,
}

impl Reason {
    pub const ALL: [Self; 10] = [
        Self::Request,
        Self::Config,
        Self::LargeEvent,
        Self::GridRange,
        Self::Accuracy,
        Self::CapitalMove,
        Self::ExposureShare,
        Self::EventCount,
        Self::Age,
        Self::Audit,
    ];
}

/// The latest live figures that have been worked out.
#[derive(Clone, Copy)]
pub struct LiveFigures<'a> {
    pub risk: &'a Risk,
    /// When their book last changed.
    pub computed: Option<Timestamp>,
    /// Whether limits rest on them. Their next grid is then planned without a recomputation.
    pub are_watched: bool,
}

/// What has happened since the last run's snapshot.
#[derive(Debug)]
pub struct Triggers {
    since: Timestamp,
    pub last_finished: Option<Timestamp>,
    pub last_audit: Timestamp,
    exposure: f64,
    capital: f64,
    /// Whether a run could be expected to give accurate live figures: the last one did.
    pub was_accurate: bool,
    moved: f64,
    largest: f64,
    events: u64,
    pending: Option<PendingRecomputation>,
}

/// A recomputation that has been asked for and has not begun.
#[derive(Debug, Clone, Copy)]
struct PendingRecomputation {
    /// The weightiest of those given.
    reason: Reason,
    since: Timestamp,
}

impl Triggers {
    pub fn new(exposure: f64, risk: &Risk, now: Timestamp) -> Self {
        let capital = risk.capital();
        let was_accurate = risk.is_accurate();
        Self {
            since: now,
            last_finished: None,
            last_audit: now,
            exposure,
            capital,
            was_accurate,
            moved: 0.0,
            largest: 0.0,
            events: 0,
            pending: None,
        }
    }

    /// Starts counting from a new snapshot.
    pub fn restart(&mut self, exposure: f64, risk: &Risk, now: Timestamp) {
        *self = Self {
            last_finished: self.last_finished,
            last_audit: self.last_audit,
            was_accurate: self.was_accurate,
            ..Self::new(exposure, risk, now)
        };
    }

    /// Notes an event that changed the size or the risk of this much exposure.
    pub fn note(&mut self, exposure: f64) {
        self.moved += exposure;
        self.largest = self.largest.max(exposure);
        self.events += 1;
    }

    pub fn demand(&mut self, reason: Reason, now: Timestamp) {
        let demand = self.pending.get_or_insert(PendingRecomputation { reason, since: now });
        demand.reason = demand.reason.min(reason);
    }

    pub fn audit_is_due(&self, settings: &RecomputeSettings, now: Timestamp) -> bool {
        settings.audit_interval_seconds > 0.0
            && seconds_between(self.last_audit, now) >= settings.audit_interval_seconds
    }

    /// Looks for a threshold that has tripped.
    pub fn test(&mut self, settings: &RecomputeSettings, figures: LiveFigures, now: Timestamp) {
        let risk = figures.risk;
        let above = |amount: f64, share: f64, whole: f64| share > 0.0 && amount > share * whole.abs();
        let changed = self.events > 0 && figures.computed >= self.last_finished;
        let tripped = [
            (
                Reason::LargeEvent,
                above(self.largest, settings.large_event_share, self.exposure) && self.exposure > 0.0,
            ),
            (
                Reason::GridRange,
                settings.on_resolution && changed && !figures.are_watched && risk.is_near_edge(),
            ),
            (Reason::Accuracy, settings.on_resolution && changed && self.was_accurate && !risk.is_accurate()),
            (
                Reason::CapitalMove,
                changed && above((risk.capital() - self.capital).abs(), settings.capital_move, self.capital),
            ),
            (Reason::ExposureShare, above(self.moved, settings.exposure_share, self.exposure)),
            (Reason::EventCount, settings.events > 0 && self.events >= settings.events),
            (Reason::Age, above(seconds_between(self.since, now), settings.max_age_seconds, 1.0)),
            (Reason::Audit, self.audit_is_due(settings, now)),
        ];
        if let Some((reason, _)) = tripped.into_iter().find(|(_, tripped)| *tripped) {
            self.demand(reason, now);
        }
    }

    /// Why a run should start now. With `at_once` it does not wait for a burst to end.
    pub fn due(&self, settings: &RecomputeSettings, at_once: bool, now: Timestamp) -> Option<Reason> {
        let PendingRecomputation { reason, since } = self.pending?;
        let rested = reason <= Reason::Config
            || self
                .last_finished
                .is_none_or(|last| seconds_between(last, now) >= settings.min_interval_seconds);
        (at_once || (rested && seconds_between(since, now) >= SETTLE_SECONDS)).then_some(reason)
    }
}

/// A clock that was set back counts as time passing, so that nothing waits for it to catch up.
pub fn seconds_between(from: Timestamp, to: Timestamp) -> f64 {
    to.duration_since(from).as_secs_f64().abs()
}
