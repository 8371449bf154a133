//! The part of a config that the monitor runs on.

use std::sync::Arc;

use super::triggers::RecomputeSettings;
use crate::limits::Rules;
use crate::model::Model;
use crate::pricing::PricingSettings;

#[derive(Debug, Clone)]
pub struct MonitorSetup {
    pub model: Arc<Model>,
    /// Each scenario's name and model.
    pub stresses: Vec<(String, Arc<Model>)>,
    pub rules: Arc<Rules>,
    pub pricing: Arc<PricingSettings>,
    pub recompute: RecomputeSettings,
}

impl MonitorSetup {
    pub(super) fn has_models_of(&self, other: &Self) -> bool {
        fn prints(setup: &MonitorSetup) -> impl Iterator<Item = &String> {
            setup
                .stresses
                .iter()
                .map(|stress| &stress.1)
                .chain([&setup.model])
                .map(|model| &model.fingerprint)
        }
        prints(self).eq(prints(other))
    }
}
