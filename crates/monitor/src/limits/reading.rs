//! The metrics that a limit can bound, and how each follows from one key's figures.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tailwatch_risk::portfolio::Total;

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

    /// The readings with the lowest and the highest capital, if the contribution is off by `margin`, as a share of itself,
    /// and by `reach` more.
    pub fn bracket(&self, margin: f64, reach: f64) -> [Self; 2] {
        let doubt = |capital: f64| margin * (capital.abs() + self.expected_loss.abs()) + reach;
        [-1.0, 1.0].map(|sign| Self {
            capital: self.capital.map(|capital| capital + sign * doubt(capital)),
            ..*self
        })
    }

    /// Nothing where a ratio has no denominator: such a key is within its limit.
    pub fn value(&self, metric: Metric) -> Option<f64> {
        let over = |top: f64, bottom: f64| (bottom > 0.0).then(|| top / bottom);
        let exposure = || self.total.exposure.approx();
        match metric {
            Metric::Exposure => Some(self.total.gross_exposure().to_f64()),
            Metric::ExpectedLoss if self.capital.is_none() => Some(self.total.expected_loss.to_f64()),
            Metric::ExpectedLoss => Some(self.expected_loss),
            Metric::Hhi => self.total.hhi(),
            Metric::Capital => self.capital,
            Metric::CapitalShare => over(self.capital?, self.portfolio_capital),
            Metric::CapitalPerExposure => over(self.capital?, exposure()),
            Metric::Raroc => over(
                self.total.income.approx() - self.cost_rate * exposure() - self.expected_loss,
                self.capital?,
            ),
        }
    }
}
