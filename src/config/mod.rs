//! The config file: parsed, checked, and turned into each folder's settings.

mod locate;

use std::path::Path;
use std::sync::Arc;

use indexmap::IndexMap;
use serde::Deserialize;

use crate::book::{Catalog, Country, FxSettings, MarketSettings};
use crate::http::HttpSettings;
use crate::kafka::KafkaSettings;
use crate::limits::{LimitSettings, Rules};
use crate::model::{
    Definition, Link, MigrationSettings, Model, ModelSettings, SegmentSettings, StressSettings,
};
use crate::monitor::{MonitorSetup, RecomputeSettings};
use crate::pricing::PricingSettings;
use crate::setting::{SettingError, require};
use crate::store::StoreSettings;
use crate::tape::{self, TapeSettings};

/// The commented example, which is also the demo's config.
pub const EXAMPLE: &str = include_str!("../../config/tailwatch.toml");
const MAX_BYTES: u64 = 32 << 20;
const MAX_STRESSES: usize = 20;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct File {
    model: ModelSettings,
    ratings: IndexMap<String, f64>,
    rating_aliases: IndexMap<String, String>,
    segments: IndexMap<String, SegmentSettings>,
    countries: IndexMap<String, Country>,
    fx: FxSettings,
    market: MarketSettings,
    contagion: Vec<Link>,
    migration: Option<MigrationSettings>,
    book: TapeSettings,
    limits: Vec<LimitSettings>,
    stress: Vec<StressSettings>,
    recompute: RecomputeSettings,
    pricing: PricingSettings,
    kafka: Option<KafkaSettings>,
    store: StoreSettings,
    http: HttpSettings,
}

#[derive(Debug, Clone)]
pub struct Config {
    pub setup: MonitorSetup,
    pub tape: TapeSettings,
    pub kafka: Option<KafkaSettings>,
    pub store: StoreSettings,
    pub http: HttpSettings,
}

/// Says where and why. It never quotes the file, which may hold secrets.
#[derive(Debug, thiserror::Error)]
#[error("{file}{}: {message}", line.map_or_else(String::new, |line| format!(", line {line}")))]
pub struct ConfigError {
    file: String,
    line: Option<usize>,
    message: String,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let file = path.display().to_string();
        match tape::read_text(path, MAX_BYTES) {
            Ok(text) => Self::parse(&text, &file).inspect(|config| {
                let notes = config.setup.model.migration.iter().flat_map(|migration| &migration.adjustments);
                notes.for_each(|note| tracing::info!("{file}, [migration]: {note}"));
            }),
            Err(error) => {
                Err(ConfigError { file, line: None, message: format!("cannot read the config: {error}") })
            }
        }
    }

    /// `name` stands for the file in errors.
    pub fn parse(text: &str, name: &str) -> Result<Self, ConfigError> {
        let fail = |(line, message)| ConfigError { file: name.into(), line, message };
        let file: File = toml::from_str(text).map_err(|error| fail(locate::parse_error(text, &error)))?;
        Self::check(file).map_err(|error| fail((locate::line_of(text, &error.path), error.to_string())))
    }

    fn check(file: File) -> Result<Self, SettingError> {
        let segments = file.segments.keys().cloned().collect();
        let catalog = Arc::new(Catalog::new(
            segments,
            &file.ratings,
            &file.rating_aliases,
            &file.countries,
            &file.fx,
            file.model.default_ccf,
            file.market,
        )?);
        let definition = Definition {
            model: file.model,
            segments: file.segments,
            contagion: file.contagion,
            migration: file.migration,
        };
        let model = |stress| Model::new(catalog.clone(), &definition, stress).map(Arc::new);
        let base = model(None)?;
        require(
            file.stress.len() <= MAX_STRESSES,
            &["stress"],
            format!("at most {MAX_STRESSES} scenarios are allowed"),
        )?;
        let names: Vec<&str> = file.stress.iter().map(|stress| stress.name.as_str()).collect();
        let mut stresses = Vec::new();
        for (index, stress) in file.stress.iter().enumerate() {
            require(
                !names[..index].contains(&names[index]),
                &["stress", &index.to_string(), "name"],
                "an earlier scenario has this name",
            )?;
            stresses.push((stress.name.clone(), model(Some((index, stress)))?));
        }
        let rules = Arc::new(Rules::new(&file.limits, &catalog, &names)?);
        file.recompute.validate()?;
        file.pricing.validate()?;
        file.book.validate()?;
        file.store.validate()?;
        file.kafka.iter().try_for_each(KafkaSettings::validate)?;
        let setup = MonitorSetup {
            model: base,
            stresses,
            rules,
            pricing: Arc::new(file.pricing),
            recompute: file.recompute,
        };
        Ok(Self { setup, tape: file.book, kafka: file.kafka, store: file.store, http: file.http })
    }
}

/// A name as a key of the config, in quotes if it needs them.
pub fn toml_key(name: &str) -> String {
    let is_bare =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if is_bare { name.into() } else { serde_json::json!(name).to_string() }
}
