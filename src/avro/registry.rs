//! A schema registry that has Confluent's REST routes.
//!
//! Only the registry's own word that it has no such schema is a verdict on a record. Any other failure makes the record wait.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::Deserialize;
use tailwatch_monitor::book::{Code, Rejection};
use tailwatch_sources::{AvroSchema, MAX_SCHEMA_BYTES, Schema, SchemaId};

use super::AvroSettings;
use crate::web_client::{Reply, WebClient};

const TIMEOUT: Duration = Duration::from_secs(4);
/// A schema is JSON inside JSON.
const MAX_REPLY_BYTES: u64 = 4 * MAX_SCHEMA_BYTES as u64;
const MAX_REFERENCES: usize = 100;
/// The registry's own codes for a subject, a version and a schema that it lacks.
const NOT_FOUND: [u32; 3] = [40401, 40402, 40403];
/// A registry's replica can be a moment behind the one that gave out an id, so it is asked once more after this.
const REPLICA_DELAY: Duration = Duration::from_millis(500);
/// An id that the registry lacks is not asked for again within this.
const UNKNOWN_FOR: Duration = Duration::from_secs(10);

#[derive(Deserialize)]
struct Registered {
    schema: String,
    /// Left out for Avro.
    #[serde(rename = "schemaType")]
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Clone, PartialEq, Deserialize)]
struct Reference {
    subject: String,
    version: i64,
}

#[derive(Deserialize)]
struct Refusal {
    error_code: u32,
}

pub struct Registry {
    client: WebClient,
    /// When each was last found to be unknown.
    unknown: HashMap<SchemaId, Instant>,
}

fn unusable(id: SchemaId, fault: impl std::fmt::Display) -> Schema {
    Schema::Unusable(Rejection::of_record(
        Code::UnsupportedFormat,
        format!("the record's schema, {id}, {fault}"),
    ))
}

/// A subject may have any character, and a path may not.
fn escaped(subject: &str) -> String {
    let escape = |byte: u8| {
        if byte.is_ascii_alphanumeric() { char::from(byte).to_string() } else { format!("%{byte:02X}") }
    };
    subject.bytes().map(escape).collect()
}

impl Registry {
    pub fn new(url: &str, settings: &AvroSettings) -> anyhow::Result<Self> {
        let mut authorization = None;
        if let (Some(username), Some(password)) = (&settings.username, &settings.password) {
            let pair = format!(
                "{}:{}",
                username.resolve(&["avro", "username"])?,
                password.resolve(&["avro", "password"])?
            );
            authorization = Some(format!("Basic {}", BASE64_STANDARD.encode(pair)));
        }
        Ok(Self {
            client: WebClient::new(url, settings.ca_file.as_deref(), authorization, TIMEOUT)?,
            unknown: HashMap::new(),
        })
    }

    pub fn check(&self) -> Result<String, String> {
        // It needs no right but the one to read schemas, whether or not there is one with this id.
        self.get("/schemas/ids/1")?;
        Ok(format!("the schema registry at {} answers", self.client.base_url))
    }

    pub fn find(&mut self, id: SchemaId) -> Result<Schema, String> {
        self.unknown.retain(|_, since| since.elapsed() < UNKNOWN_FOR);
        let path = format!("/schemas/{}/{id}", if matches!(id, SchemaId::Guid(_)) { "guids" } else { "ids" });
        let mut found = None;
        if !self.unknown.contains_key(&id) {
            found = self.get(&path)?;
            if found.is_none() {
                std::thread::sleep(REPLICA_DELAY);
                found = self.get(&path)?;
            }
        }
        let Some(registered) = found else {
            self.unknown.entry(id).or_insert_with(Instant::now);
            return Ok(Schema::Unknown(format!(
                "the schema registry at {} has no schema {id}",
                self.client.base_url
            )));
        };
        match registered.schema_type.as_deref() {
            None | Some("AVRO") => self.with_references(id, registered),
            Some("JSON") => Ok(Schema::Json),
            Some(other) => Ok(unusable(id, format!("is {other:.20}, and only Avro and JSON are read"))),
        }
    }

    fn with_references(&self, id: SchemaId, registered: Registered) -> Result<Schema, String> {
        let mut wanted = registered.references.unwrap_or_default();
        let mut fetched = Vec::new();
        let mut texts = Vec::new();
        while let Some(reference) = wanted.pop() {
            if fetched.contains(&reference) {
                continue;
            }
            if fetched.len() == MAX_REFERENCES
                || texts.iter().map(String::len).sum::<usize>() > MAX_SCHEMA_BYTES
            {
                return Ok(unusable(
                    id,
                    format!(
                        "refers to more than {MAX_REFERENCES} others, or to more than {MAX_SCHEMA_BYTES} bytes"
                    ),
                ));
            }
            let Reference { subject, version } = &reference;
            let inner =
                self.get(&format!("/subjects/{}/versions/{version}?deleted=true", escaped(subject)))?;
            let Some(inner) = inner else {
                return Ok(Schema::Unknown(format!(
                    "the schema registry lacks version {version} of {subject:?}, which the schema {id} refers to"
                )));
            };
            wanted.extend(inner.references.unwrap_or_default());
            if !texts.contains(&inner.schema) {
                texts.push(inner.schema);
            }
            fetched.push(reference);
        }
        Ok(AvroSchema::parse(&registered.schema, &texts)
            .map_or_else(|fault| unusable(id, fault), |schema| Schema::Avro(Arc::new(schema))))
    }

    /// Nothing if the registry says that it has no such schema.
    fn get(&self, path: &str) -> Result<Option<Registered>, String> {
        let registry = format!("the schema registry at {}", self.client.base_url);
        let Reply { status, body } = self
            .client
            .get(path, MAX_REPLY_BYTES)
            .map_err(|error| format!("{registry} does not answer: {error}"))?;
        let error_code = serde_json::from_slice::<Refusal>(&body).ok().map(|refusal| refusal.error_code);
        match status {
            200 => serde_json::from_slice(&body)
                .map(Some)
                .map_err(|_| format!("{registry} answers {path} with something that is no schema")),
            404 if error_code.is_some_and(|code| NOT_FOUND.contains(&code)) => Ok(None),
            401 | 403 => Err(format!(
                "{registry} refuses the login (HTTP status {status}); check avro.username and avro.password"
            )),
            _ => Err(format!("{registry} answers {path} with HTTP status {status}")),
        }
    }
}
