//! `check`: says what the config holds, and tries all that `run` would need.

use std::io::{self, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};

use anyhow::bail;
use tailwatch_store::{StoreSettings, read_state};

use crate::avro::SchemaSources;
use crate::config::Config;
use crate::http::Server;
use crate::kafka::{Cluster, probe};

pub fn check(config: &Config, path: &Path, store: Option<PathBuf>) -> anyhow::Result<()> {
    let setup = &config.setup;
    let catalog = &config.setup.model.catalog;
    Server::check(&config.http)?;
    let counts = [
        (catalog.segments.len(), "segments"),
        (catalog.ratings.len(), "ratings"),
        (setup.rules.all.len(), "limits"),
        (setup.stresses.len(), "stress scenarios"),
    ];
    let counts = counts.map(|(count, what)| format!("{what} {count}")).join(", ");
    let mut out = io::stdout();
    writeln!(out, "{} is valid: {counts}", path.display())?;
    for topic in config.mappings.topics() {
        writeln!(out, "{topic} has a mapping; `tailwatch map --topic {topic}` tries it")?;
    }
    for outcome in SchemaSources::new(&config.avro)?.check() {
        writeln!(out, "{}", outcome.map_err(anyhow::Error::msg)?)?;
    }
    let Some(kafka) = &config.kafka else {
        return Ok(writeln!(out, "it has no [kafka], which `run` and `load` need")?);
    };

    // Opening a store locks it and can write to it, so that is done only on request.
    let folder = store.clone().unwrap_or_else(|| config.store.path.clone());
    let opened = store.map(|path| read_state(&StoreSettings { path, ..config.store.clone() })).transpose()?;
    let mut result = probe(&Cluster::new(kafka)?, opened.as_ref().map(|stored| &stored.progress))?;
    if opened.is_none() && folder.exists() {
        let folder = folder.display();
        result.notes.push(format!("the store was not opened; `--store {folder}` compares its offsets too"));
    }
    // These are only warnings, since a daemon may be running, and `run` has flags that replace both.
    if let Err(error) = try_folder(&folder) {
        let path = folder.display();
        result.warnings.push(format!("this user cannot write the store at {path}: {}", error.kind()));
    }
    if let Err(error) = TcpListener::bind(config.http.listen) {
        result.warnings.push(format!("cannot listen on {}: {}", config.http.listen, error.kind()));
    }

    writeln!(out, "the broker at {} answers", kafka.brokers)?;
    for note in &result.notes {
        writeln!(out, "  {note}")?;
    }
    for warning in &result.warnings {
        writeln!(out, "warning: {warning}")?;
    }
    if !result.faults.is_empty() {
        bail!("the daemon cannot work as it should:\n  {}", result.faults.join("\n  "));
    }
    Ok(())
}

/// Writes a nameless file in the folder, or in the nearest one above it that exists.
fn try_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    tempfile::tempfile_in(folder.ancestors().find(|folder| folder.exists()).unwrap_or(&folder)).map(drop)
}
