//! `[avro]`: where the schemas of Avro records come from.

mod folder;
mod registry;

use std::path::{Path, PathBuf};

use serde::Deserialize;
use tailwatch_monitor::book::{Code, Rejection};
use tailwatch_risk::setting::{SettingError, require};
use tailwatch_sources::{Schema, SchemaId, SchemaStore, SchemaUnavailable};

use self::folder::SchemaFolder;
use self::registry::Registry;
use crate::secret::Secret;
use crate::web_client::url_fault;

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AvroSettings {
    /// The URL of a schema registry.
    pub registry: Option<String>,
    pub username: Option<Secret>,
    pub password: Option<Secret>,
    /// In PEM: the certificates that vouch for the registry, in the place of the system's.
    pub ca_file: Option<PathBuf>,
    /// A folder of `.avsc` files, for single-object encoding.
    pub schemas: Option<PathBuf>,
}

impl AvroSettings {
    /// Its files are found beside the config, which is in `folder`.
    pub fn checked(self, folder: &Path) -> Result<Self, SettingError> {
        if let Some(fault) = self.registry.as_deref().and_then(url_fault) {
            return Err(SettingError::new(&["avro", "registry"], fault));
        }
        require(
            self.username.is_some() == self.password.is_some(),
            &["avro"],
            "needs both `username` and `password`, or neither",
        )?;
        let is_of_registry = self.username.is_some() || self.ca_file.is_some();
        require(
            self.registry.is_some() || !is_of_registry,
            &["avro"],
            "has settings for a registry, and no `registry`",
        )?;
        Ok(Self {
            ca_file: self.ca_file.map(|path| folder.join(path)),
            schemas: self.schemas.map(|path| folder.join(path)),
            ..self
        })
    }
}

pub struct SchemaSources {
    registry: Option<Registry>,
    folder: Option<SchemaFolder>,
}

impl SchemaSources {
    /// It reads the secrets and the certificates, and contacts nobody.
    pub fn new(settings: &AvroSettings) -> anyhow::Result<Self> {
        Ok(Self {
            registry: settings.registry.as_ref().map(|url| Registry::new(url, settings)).transpose()?,
            folder: settings.schemas.clone().map(SchemaFolder::new),
        })
    }

    /// Tries each. A success is a note for the operator.
    pub fn check(&mut self) -> Vec<Result<String, String>> {
        self.registry
            .iter()
            .map(Registry::check)
            .chain(self.folder.iter_mut().map(SchemaFolder::check))
            .collect()
    }
}

impl SchemaStore for SchemaSources {
    fn has_registry(&self) -> bool {
        self.registry.is_some()
    }

    fn fetch(&mut self, id: SchemaId) -> Result<Schema, SchemaUnavailable> {
        let found = match (id, &mut self.registry, &mut self.folder) {
            (SchemaId::Fingerprint(fingerprint), _, Some(folder)) => folder.find(fingerprint),
            (SchemaId::Registered(_) | SchemaId::Guid(_), Some(registry), _) => registry.find(id),
            _ => Ok(Schema::Unusable(Rejection::of_record(
                Code::UnsupportedFormat,
                "the record is Avro in single-object encoding; name the folder of its schemas in avro.schemas",
            ))),
        };
        found.map_err(|cause| SchemaUnavailable { id, cause })
    }
}
