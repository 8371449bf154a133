//! Reads the config again and gets it ready, beside the thread that applies events. That thread only swaps it in.

use std::path::PathBuf;

use anyhow::{Context, bail};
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
        if (&new.kafka, &new.avro, &new.store, &new.http) != (&old.kafka, &old.avro, &old.store, &old.http) {
            tracing::warn!("changes to [kafka], [avro], [store] and [http] take effect at the next start");
        }
        let in_force = shared.mappings.load_full();
        let is_read = |topic: &&str| shared.cluster.settings.topics.iter().any(|read| read == topic);
        if let Some(topic) =
            in_force.topics().filter(is_read).find(|topic| new.mappings.of_topic(topic).is_empty())
        {
            bail!("the config has no mapping for {topic}, which is read until the next start");
        }

        let snapshot = || shared.ask_patiently(Message::SnapshotForReload);
        let mut reload = Box::new(Reload::prepare(snapshot()?, new.setup, Timestamp::now())?);
        for _ in 0..MAX_CATCH_UPS {
            if reload.catch_up(&snapshot()?, Timestamp::now())? <= FEW_CHANGES {
                break;
            }
        }
        shared.ask_patiently(|reply| Message::Reloaded(reload, reply))??;
        shared.mappings.store(new.mappings);
        Ok(())
    }
}
