//! The metrics that a limit can bound, and how each follows from one key's figures.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::model::Model;
use tailwatch_risk::portfolio::{Scope, Total};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    Exposure,
    ExpectedLoss,
    Capital,
    CapitalShare,
    CapitalPerExposure,
    Raroc,
    Hhi,
    /// What the key's obligors guarantee of others' loans.
    IndirectExposure,
    /// `exposure` and `indirect_exposure` together.
    TotalExposure,
}

impl Metric {
    /// Whether it is read from the book's exact sums.
    pub fn is_exact(self) -> bool {
        !matches!(self, Self::Capital | Self::CapitalShare | Self::CapitalPerExposure | Self::Raroc)
    }

    /// Whether it is a ratio, and not an amount.
    pub fn is_ratio(self) -> bool {
        matches!(self, Self::CapitalShare | Self::CapitalPerExposure | Self::Hhi | Self::Raroc)
    }
}

/// What is known of one key. Without its risk, only the metrics that are exact sums have a value.
#[derive(Debug, Clone, Copy)]
pub struct Reading {
    pub total: Total,
    pub expected_loss: f64,
    pub capital: Option<f64>,
    pub portfolio_capital: f64,
    /// Yearly costs for each unit of exposure.
    pub cost_rate: f64,
}

/// One key's part in the risk figures. The default is that of a key without performing loans.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct KeyRisk {
    pub contribution: f64,
    pub most: f64,
    pub expected_loss: f64,
}

/// The most that a key can contribute. The grid can give a very small key more, which the report does not show either.
pub(super) fn most_contribution(model: &Model, scope: Scope, total: &Total) -> f64 {
    let is_bounded = scope != Scope::Portfolio && !model.is_poisson() && !model.is_stressed;
    if is_bounded { total.worst_loss.approx() } else { f64::INFINITY }
}

impl Reading {
    pub fn exact(total: Total) -> Self {
        Self {
            total,
            expected_loss: total.expected_loss.approx(),
            capital: None,
            portfolio_capital: 0.0,
            cost_rate: 0.0,
        }
    }

    /// The same with the capital and the expected loss that the key's risk gives.
    pub(super) fn with_risk(self, risk: KeyRisk) -> Self {
        let expected_loss = risk.expected_loss;
        let contribution = risk.contribution.min(risk.most);
        Self { expected_loss, capital: Some(contribution - expected_loss), ..self }
    }

    /// Margins less costs and expected loss.
    fn earnings(&self) -> f64 {
        self.total.income.approx() - self.cost_rate * self.total.exposure.approx() - self.expected_loss
    }

    /// The capital at which a metric would have this value. Nothing if no capital gives it that.
    pub(super) fn capital_at(&self, metric: Metric, value: f64) -> Option<f64> {
        match metric {
            Metric::Exposure
            | Metric::IndirectExposure
            | Metric::TotalExposure
            | Metric::ExpectedLoss
            | Metric::Hhi => None,
            Metric::Capital => Some(value),
            Metric::CapitalShare => Some(value * self.portfolio_capital),
            Metric::CapitalPerExposure => Some(value * self.total.exposure.approx()),
            Metric::Raroc => {
                Some(self.earnings() / value).filter(|capital| capital.is_finite() && *capital > 0.0)
            }
        }
    }

    /// Nothing where a ratio has no denominator: such a key is within its limit.
    pub fn value(&self, metric: Metric) -> Option<f64> {
        let over = |top: f64, bottom: f64| (bottom > 0.0).then(|| top / bottom);
        let exposure = || self.total.exposure.approx();
        match metric {
            Metric::Exposure => Some(self.total.gross_exposure().to_f64()),
            Metric::IndirectExposure => Some(self.total.indirect_exposure.to_f64()),
            Metric::TotalExposure => {
                Some((self.total.gross_exposure() + self.total.indirect_exposure).to_f64())
            }
            Metric::ExpectedLoss if self.capital.is_none() => Some(self.total.expected_loss.to_f64()),
            Metric::ExpectedLoss => Some(self.expected_loss),
            Metric::Hhi => self.total.hhi(),
            Metric::Capital => self.capital,
            Metric::CapitalShare => over(self.capital?, self.portfolio_capital),
            Metric::CapitalPerExposure => over(self.capital?, exposure()),
            Metric::Raroc => over(self.earnings(), self.capital?),
        }
    }
}
