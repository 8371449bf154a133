//! `[market]`: a one-year PD from an obligor's share price or credit spread. Such PDs are risk-neutral.
//!
//! ```text
//! Merton            E = V·Φ(d + σ) − D·e^{−r}·Φ(d)      σ_E·E = σ·V·Φ(d + σ)      d = (ln(V/D) + ν)/σ,  ν = r − σ²/2
//!   at maturity     PD = Φ(−d)
//!   first passage   PD = Φ(−d) + (D/V)^{2ν/σ²}·Φ(2ν/σ − d)
//! Jarrow–Turnbull   PD = (1 − e^{−spread}) / (1 − recovery)
//! ```
//!
//! `E` and `V` are the values of the equity and the assets, and `σ_E` and `σ` their volatilities. `D` is KMV's default
//! point: the debt due within the year and half of the rest.

use serde::{Deserialize, Serialize};

use crate::normal::{cdf, root};
use crate::setting::{SettingError, require};

#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
pub enum Observation {
    Equity { value: f64, volatility: f64, default_point: f64, rate: Option<f64> },
    Spread { spread: f64, recovery: Option<f64> },
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DefaultTime {
    #[default]
    Maturity,
    FirstPassage,
}

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MarketSettings {
    /// These two are for events that state none.
    pub rate: f64,
    pub recovery: f64,
    pub default_at: DefaultTime,
    /// Pairs of a distance to default and its PD, in place of the formula.
    pub distance_table: Vec<(f64, f64)>,
    /// A name is watched once its market PD is nearest to a rating this far from its own.
    pub watch_notches: usize,
    pub drives_capital: bool,
}

impl Default for MarketSettings {
    fn default() -> Self {
        Self {
            rate: 0.03,
            recovery: 0.4,
            default_at: DefaultTime::Maturity,
            distance_table: Vec::new(),
            watch_notches: 1,
            drives_capital: false,
        }
    }
}

/// The assets' value and volatility. Nothing if the two equations cannot be solved.
fn assets(equity: f64, equity_volatility: f64, debt: f64, rate: f64) -> Option<(f64, f64)> {
    let owed = debt * (-rate).exp();
    let delta = |value: f64, volatility: f64, sign: f64| {
        cdf((value / owed).ln() / volatility + sign * 0.5 * volatility)
    };
    let price = |value: f64, volatility: f64| {
        value * delta(value, volatility, 1.0) - owed * delta(value, volatility, -1.0)
    };
    let value = |volatility: f64| root(equity, equity + owed, |value| price(value, volatility) - equity);
    let gap = |volatility: f64| {
        volatility * value(volatility) * delta(value(volatility), volatility, 1.0)
            / (equity * equity_volatility)
            - 1.0
    };
    let volatility = root(equity_volatility * equity / (equity + owed), equity_volatility, gap);
    (gap(volatility).abs() < 1e-6 && (price(value(volatility), volatility) / equity - 1.0).abs() < 1e-6)
        .then(|| (value(volatility), volatility))
}

impl MarketSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        require((-0.1..=1.0).contains(&self.rate), &["market", "rate"], "must be a fraction (5% is 0.05)")?;
        require(
            (0.0..1.0).contains(&self.recovery),
            &["market", "recovery"],
            "must be a fraction from 0 to below 1",
        )?;
        require(self.watch_notches > 0, &["market", "watch_notches"], "must be at least 1")?;
        let table = &self.distance_table;
        let path = ["market", "distance_table"];
        let is_ordered = table.is_sorted_by(|(distance, pd), (next_distance, next_pd)| {
            distance < next_distance && pd >= next_pd
        });
        let in_range = table.iter().all(|(distance, pd)| distance.is_finite() && *pd > 0.0 && *pd <= 1.0);
        require(
            is_ordered && in_range && table.len() != 1,
            &path,
            "needs two or more pairs, with rising distances and falling PDs above 0",
        )?;
        require(
            table.is_empty() || self.default_at == DefaultTime::Maturity,
            &path,
            "replaces the formula, so it cannot go with first_passage",
        )
    }

    /// The PD, or why there is none.
    pub fn implied_pd(&self, observation: &Observation) -> Result<f64, &'static str> {
        let (equity, equity_volatility, debt, rate) = match *observation {
            Observation::Spread { spread, recovery } => {
                let pd = -(-spread).exp_m1() / (1.0 - recovery.unwrap_or(self.recovery));
                return Some(pd)
                    .filter(|pd| (0.0..=1.0).contains(pd))
                    .ok_or("at this recovery the spread gives a PD above 1");
            }
            Observation::Equity { value, volatility, default_point, rate } => {
                (value, volatility, default_point, rate.unwrap_or(self.rate))
            }
        };
        let (value, volatility) = assets(equity, equity_volatility, debt, rate)
            .ok_or("Merton's equations do not converge for these values")?;
        let drift = (rate - 0.5 * volatility * volatility) / volatility;
        let distance = (value / debt).ln() / volatility + drift;
        let table = &self.distance_table;
        let pd = match self.default_at {
            _ if !table.is_empty() => {
                let above = table.partition_point(|(listed, _)| *listed < distance).clamp(1, table.len() - 1);
                let (near, near_pd) = table[above - 1];
                let (far, far_pd) = table[above];
                near_pd * (far_pd / near_pd).powf(((distance - near) / (far - near)).clamp(0.0, 1.0))
            }
            DefaultTime::Maturity => cdf(-distance),
            DefaultTime::FirstPassage if value <= debt => 1.0,
            DefaultTime::FirstPassage => {
                cdf(-distance)
                    + ((debt / value).ln() * 2.0 * drift / volatility + cdf(2.0 * drift - distance).ln())
                        .exp()
            }
        };
        Some(pd)
            .filter(|pd| *pd >= 0.0)
            .map(|pd| pd.min(1.0))
            .ok_or("Merton's model gives no PD for these values")
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    const FIRM: Observation =
        Observation::Equity { value: 3.0, volatility: 0.8, default_point: 10.0, rate: Some(0.05) };

    #[test]
    fn matches_the_textbook_firm() {
        let (value, volatility) = assets(3.0, 0.8, 10.0, 0.05).unwrap();
        assert!((value - 12.395).abs() < 5e-4 && (volatility - 0.2123).abs() < 5e-5);
        assert!((MarketSettings::default().implied_pd(&FIRM).unwrap() - 0.1270).abs() < 5e-5);
    }

    #[test]
    fn first_passage_matches_simulated_paths() {
        let (value, volatility) = assets(3.0, 0.8, 10.0, 0.05).unwrap();
        let mut rng = rand::rngs::StdRng::seed_from_u64(1);
        // Given its end, a Brownian path has touched the barrier with the bridge's chance.
        let start = (value / 10.0).ln();
        let touched = |_| {
            let end = start + 0.05 - 0.5 * volatility.powi(2)
                + volatility * rng.sample::<f64, _>(rand_distr::StandardNormal);
            (-2.0 * start * end.max(0.0) / volatility.powi(2)).exp()
        };
        let simulated = (0..400_000).map(touched).sum::<f64>() / 4e5;
        let settings = MarketSettings { default_at: DefaultTime::FirstPassage, ..MarketSettings::default() };
        assert!((settings.implied_pd(&FIRM).unwrap() - simulated).abs() < 0.002);
    }

    #[test]
    fn a_table_and_a_spread_give_their_pds() {
        // The firm's distance is 1.1408.
        let settings =
            MarketSettings { distance_table: vec![(1.0, 0.1), (2.0, 0.01)], ..MarketSettings::default() };
        assert!((settings.implied_pd(&FIRM).unwrap() / 10f64.powf(-1.1408) - 1.0).abs() < 1e-3);
        let pd = settings.implied_pd(&Observation::Spread { spread: 0.02, recovery: None }).unwrap();
        assert!(
            (1.0 - pd + 0.4 * pd - (-0.02f64).exp()).abs() < 1e-15,
            "the bond is worth its expected payoff"
        );
        assert!(settings.implied_pd(&Observation::Spread { spread: 0.9, recovery: Some(0.8) }).is_err());
    }
}
