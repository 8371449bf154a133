//! `[store]`

use std::path::PathBuf;

use serde::Deserialize;
use tailwatch_risk::setting::{SettingError, require};

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StoreSettings {
    pub path: PathBuf,
    /// A closed loan, or an obligor without loans, is forgotten once no event has touched it for this long.
    pub keep_closed_days: f64,
    pub cache_mb: u64,
}

impl Default for StoreSettings {
    fn default() -> Self {
        Self { path: "data".into(), keep_closed_days: 90.0, cache_mb: 16 }
    }
}

impl StoreSettings {
    pub fn validate(&self) -> Result<(), SettingError> {
        require(
            (0.0..=36_500.0).contains(&self.keep_closed_days),
            &["store", "keep_closed_days"],
            "must be from 0 to 36,500",
        )?;
        require((1..=65_536).contains(&self.cache_mb), &["store", "cache_mb"], "must be from 1 to 65,536")
    }
}
