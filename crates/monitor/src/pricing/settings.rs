//! `[pricing]`

use serde::Deserialize;
use tailwatch_risk::setting::{SettingError, require};

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PricingSettings {
    /// The RAROC that a deal must earn: the target return on equity less `risk_free_rate`.
    pub hurdle_rate: f64,
    /// What the equity earns when it is invested without risk.
    pub risk_free_rate: f64,
    /// Yearly costs for each unit of exposure.
    pub cost_rate: f64,
    /// The bank's own rates for one, two, three … years. The last holds for longer terms.
    pub funding_curve: Vec<f64>,
    /// The LGD at which the feed gives capital for each unit of exposure.
    pub reference_lgd: f64,
    /// The share by which per-unit pricing may miss the true capital.
    pub per_unit_tolerance: f64,
    /// A class with fewer obligors is flagged.
    pub min_class_obligors: i64,
    /// The feed publishes a figure that has moved by this share.
    pub material_change: f64,
    /// It publishes all figures at least this often.
    pub heartbeat_seconds: f64,
}

impl Default for PricingSettings {
    fn default() -> Self {
        Self {
            hurdle_rate: 0.12,
            risk_free_rate: 0.03,
            cost_rate: 0.0,
            funding_curve: Vec::new(),
            reference_lgd: 0.45,
            per_unit_tolerance: 0.05,
            min_class_obligors: 100,
            material_change: 0.001,
            heartbeat_seconds: 10.0,
        }
    }
}

impl PricingSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        for (key, value) in [
            ("hurdle_rate", self.hurdle_rate),
            ("risk_free_rate", self.risk_free_rate),
            ("cost_rate", self.cost_rate),
            ("reference_lgd", self.reference_lgd),
            ("per_unit_tolerance", self.per_unit_tolerance),
            ("material_change", self.material_change),
        ] {
            require(
                (0.0..=1.0).contains(&value),
                &["pricing", key],
                "must be a fraction from 0 to 1 (12% is 0.12)",
            )?;
        }
        let rates = self.funding_curve.iter().all(|rate| (-0.5..=1.0).contains(rate));
        require(rates, &["pricing", "funding_curve"], "rates are fractions (4% is 0.04)")?;
        require(
            (0.1..=86_400.0).contains(&self.heartbeat_seconds),
            &["pricing", "heartbeat_seconds"],
            "must be from 0.1 to 86,400",
        )
    }
}
