//! The capital feed: which figures have moved enough to be published.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_monitor::machine::{Basis, Flag, MonitorView};
use tailwatch_monitor::pricing::{ClassPrice, class_prices};
use tailwatch_monitor::report::{Figures, Portfolio};

/// The figures are looked at no more often than this.
const MIN_PAUSE: Duration = Duration::from_millis(500);

#[derive(Debug, Serialize, JsonSchema)]
pub struct PortfolioRecord {
    #[serde(flatten)]
    pub portfolio: Portfolio,
    pub basis: Basis,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct ClassRecord {
    #[serde(flatten)]
    pub price: ClassPrice,
    pub basis: Basis,
}

/// The key is `portfolio`, or the segment, a slash and the rating.
#[derive(Debug, Serialize, JsonSchema)]
#[serde(tag = "scope", rename_all = "snake_case")]
pub enum CapitalRecord {
    Portfolio(PortfolioRecord),
    Class(ClassRecord),
}

#[derive(Debug, Default)]
pub struct CapitalFeed {
    /// What was last published under each key.
    sent: BTreeMap<String, [f64; 3]>,
    /// As last published. A change of the flags or of the fingerprint makes every record be published.
    flags: Vec<Flag>,
    fingerprint: String,
    looked: Option<Instant>,
    heartbeat: Option<Instant>,
    computed: Option<jiff::Timestamp>,
}

impl CapitalFeed {
    /// The records to publish now. A key without one is gone from the config.
    pub fn due(&mut self, view: &MonitorView) -> Vec<(String, Option<CapitalRecord>)> {
        if self.looked.is_some_and(|looked| looked.elapsed() < MIN_PAUSE) {
            return Vec::new();
        }
        let snapshot = &view.snapshot;
        let basis = view.basis();

        let all = basis.flags != self.flags
            || basis.model.fingerprint != self.fingerprint
            || self
                .heartbeat
                .is_none_or(|last| last.elapsed().as_secs_f64() >= snapshot.settings.heartbeat_seconds);
        if !all && self.computed == view.computed {
            return Vec::new();
        }
        self.looked = Some(Instant::now());
        self.flags.clone_from(&basis.flags);
        self.fingerprint.clone_from(&basis.model.fingerprint);
        self.computed = view.computed;
        if all {
            self.heartbeat = self.looked;
        }

        let portfolio = Portfolio::of(&snapshot.book, Figures::of(&snapshot.risk));
        let watched = [portfolio.figures.capital, portfolio.exposure, portfolio.defaulted_exposure];
        let whole = (
            "portfolio".to_owned(),
            watched,
            CapitalRecord::Portfolio(PortfolioRecord { portfolio, basis: basis.clone() }),
        );
        let classes = class_prices(snapshot).into_iter().map(|price| {
            let key = format!("{}/{}", price.segment, price.rating);
            let watched = [price.marginal_capital, f64::from(price.too_small), 0.0];
            (key, watched, CapitalRecord::Class(ClassRecord { price, basis: basis.clone() }))
        });
        let mut gone = std::mem::take(&mut self.sent);
        let mut due = Vec::new();
        for (key, watched, record) in classes.chain([whole]) {
            let is_near = |old: &[f64; 3]| {
                old.iter()
                    .zip(watched)
                    .all(|(old, new)| (new - old).abs() <= snapshot.settings.material_change * old.abs())
            };
            let kept = gone.remove(&key).filter(|old| !all && is_near(old));
            self.sent.insert(key.clone(), kept.unwrap_or(watched));
            if kept.is_none() {
                due.push((key, Some(record)));
            }
        }
        due.extend(gone.into_keys().map(|key| (key, None)));
        due
    }
}
