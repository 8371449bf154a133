//! All that a price rests on, at one moment.

use std::sync::Arc;

use jiff::Timestamp;
use tailwatch_risk::portfolio::{BookView, Positions};
use tailwatch_risk::transform::Risk;

use super::settings::PricingSettings;
use crate::limits::{
    Incidents, KeySums, LargestCustomers, LimitHistory, LimitList, MetricReader, Rules, StandingReader,
    Workflow,
};

/// One stress scenario's figures, which may lag the book.
#[derive(Debug, Clone)]
pub struct ScenarioFigures {
    pub risk: Arc<Risk>,
    /// The book that they are of.
    pub positions: Positions,
    pub computed: Timestamp,
}

/// The book, its risk and its limits at one moment.
#[derive(Debug, Clone)]
pub struct RiskSnapshot {
    pub book: BookView,
    pub risk: Arc<Risk>,
    /// The same with rough contributions, where the monitor has made those.
    pub rough: Option<Arc<Risk>>,
    pub stresses: Vec<ScenarioFigures>,
    pub rules: Arc<Rules>,
    pub workflow: Workflow,
    pub incidents: Incidents,
    pub largest: Arc<LargestCustomers>,
    pub settings: Arc<PricingSettings>,
    pub key_sums: KeySums,
    /// The obligors whose names are large in `risk`, if `key_sums` are needed.
    pub large: Vec<u32>,
}

impl RiskSnapshot {
    pub fn limits(&self) -> LimitList<'_> {
        LimitList { rules: &self.rules, book: &self.book }
    }

    pub fn history(&self, now: Timestamp) -> LimitHistory<'_> {
        LimitHistory { workflow: &self.workflow, incidents: &self.incidents, now }
    }

    pub fn standings(&self, now: Timestamp) -> StandingReader<'_> {
        let stresses = self.stresses.iter().map(|stress| self.reader_of(&stress.risk)).collect();
        StandingReader { list: self.limits(), history: self.history(now), base: self.reader(), stresses }
    }

    pub fn reader(&self) -> MetricReader<'_> {
        self.reader_of(&self.risk)
    }

    /// Under a stress scenario's figures it reads the portfolio and segments only.
    pub fn reader_of<'a>(&'a self, risk: &'a Risk) -> MetricReader<'a> {
        MetricReader::new(&self.book, risk, &self.key_sums, &self.large, self.settings.cost_rate)
    }
}
