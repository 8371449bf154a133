//! Reads the config again and gets it ready, beside the thread that applies events. That thread only swaps it in.

use std::path::PathBuf;

use anyhow::Context;
use jiff::Timestamp;
use tailwatch_monitor::machine::Reload;

use super::shared_state::{DaemonState, Message};
use crate::config::Config;

/// Each round has only what arrived during the one before.
const MAX_CATCH_UPS: usize = 8;
/// A round with no more changed obligors than this is the last.
const FEW_CHANGES: usize = 200;

pub struct Reloader {
    /// As the daemon was started.
    pub config: Config,
    /// The file that the config can be read from again.
    pub path: Option<PathBuf>,
}

impl Reloader {
    pub fn reload(&self, shared: &DaemonState) -> anyhow::Result<()> {
        let outcome = self.swap_in(shared);
        shared.metrics.config_valid.set(f64::from(outcome.is_ok()));
        match &outcome {
            Ok(()) => tracing::info!("the config was reloaded"),
            Err(error) => tracing::error!("{error:#}; the old config stays in force"),
        }
        outcome
    }

    fn swap_in(&self, shared: &DaemonState) -> anyhow::Result<()> {
        let old = &self.config;
        let new = Config::load(self.path.as_deref().context("this daemon has no config file")?)?;
        if (&new.kafka, &new.store, &new.http) != (&old.kafka, &old.store, &old.http) {
            tracing::warn!("changes to [kafka], [store] and [http] take effect at the next start");
        }

        let snapshot = || shared.ask_patiently(Message::SnapshotForReload);
        let mut reload = Box::new(Reload::prepare(snapshot()?, new.setup, Timestamp::now())?);
        for _ in 0..MAX_CATCH_UPS {
            if reload.catch_up(&snapshot()?, Timestamp::now())? <= FEW_CHANGES {
                break;
            }
        }
        Ok(shared.ask_patiently(|reply| Message::Reloaded(reload, reply))??)
    }
}
