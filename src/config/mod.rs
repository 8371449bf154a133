//! The config file: parsed, checked, and turned into each folder's settings.

mod locate;

use std::path::Path;

use indexmap::IndexMap;
use serde::Deserialize;
use tailwatch_monitor::limits::LimitSettings;
use tailwatch_monitor::machine::{MonitorSettings, MonitorSetup, ObligorSettings, RecomputeSettings};
use tailwatch_monitor::pricing::PricingSettings;
use tailwatch_risk::model::{Link, MigrationSettings, ModelSettings, SegmentSettings, StressSettings};
use tailwatch_risk::portfolio::{Country, FxSettings, MarketSettings};
use tailwatch_risk::setting::SettingError;
use tailwatch_store::StoreSettings;
use tailwatch_tape::{TapeSettings, read_text};

use crate::http::HttpSettings;
use crate::kafka::KafkaSettings;

/// The commented example, which is also the demo's config.
pub const EXAMPLE: &str = include_str!("../../config/tailwatch.toml");
const MAX_BYTES: u64 = 32 << 20;

/// It lists the monitor's sections again, because serde cannot refuse unknown keys beside a flattened struct.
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
    obligors: ObligorSettings,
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
        match read_text(path, MAX_BYTES) {
            Ok(text) => Self::parse(&text, &file).inspect(|config| {
                let notes = config.setup.model.migration.iter().flat_map(|migration| &migration.adjustments);
                for note in notes {
                    tracing::info!("{file}, [migration]: {note}");
                }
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
        let setup = MonitorSetup::new(MonitorSettings {
            model: file.model,
            ratings: file.ratings,
            rating_aliases: file.rating_aliases,
            segments: file.segments,
            countries: file.countries,
            fx: file.fx,
            market: file.market,
            obligors: file.obligors,
            contagion: file.contagion,
            migration: file.migration,
            limits: file.limits,
            stress: file.stress,
            recompute: file.recompute,
            pricing: file.pricing,
        })?;
        file.book.validate()?;
        file.store.validate()?;
        file.kafka.iter().try_for_each(KafkaSettings::validate)?;
        Ok(Self { setup, tape: file.book, kafka: file.kafka, store: file.store, http: file.http })
    }
}

/// A name as a key of the config, in quotes if it needs them.
pub fn toml_key(name: &str) -> String {
    let is_bare =
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    if is_bare { name.into() } else { serde_json::json!(name).to_string() }
}
