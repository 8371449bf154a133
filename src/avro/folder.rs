//! A folder of `.avsc` files, each known by its fingerprint.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use tailwatch_sources::{AvroSchema, MAX_SCHEMA_BYTES, Schema, SchemaId};
use tailwatch_tape::read_text;

const MAX_FILES: usize = 1000;

#[derive(PartialEq)]
struct SchemaFile {
    path: PathBuf,
    modified: Option<SystemTime>,
    bytes: u64,
}

pub struct SchemaFolder {
    path: PathBuf,
    /// Those that `schemas` was read from.
    files: Vec<SchemaFile>,
    schemas: HashMap<[u8; 8], (PathBuf, Arc<AvroSchema>)>,
}

impl SchemaFolder {
    pub fn new(path: PathBuf) -> Self {
        Self { path, files: Vec::new(), schemas: HashMap::new() }
    }

    /// A file that cannot be read may be the one that is wanted, so that is an error and no verdict on the record.
    pub fn find(&mut self, fingerprint: [u8; 8]) -> Result<Schema, String> {
        self.refresh()?;
        Ok(match self.schemas.get(&fingerprint) {
            Some((_, schema)) => Schema::Avro(schema.clone()),
            None => Schema::Unknown(format!(
                "no schema in {} has the fingerprint {}",
                self.path.display(),
                SchemaId::Fingerprint(fingerprint)
            )),
        })
    }

    pub fn check(&mut self) -> Result<String, String> {
        self.refresh()?;
        Ok(format!("{}: Avro schemas {}", self.path.display(), self.schemas.len()))
    }

    fn list(&self) -> std::io::Result<Vec<SchemaFile>> {
        let mut files = Vec::new();
        for entry in self.path.read_dir()? {
            let path = entry?.path();
            if path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("avsc")) {
                let metadata = path.metadata()?;
                files.push(SchemaFile { path, modified: metadata.modified().ok(), bytes: metadata.len() });
            }
            if files.len() > MAX_FILES {
                return Err(std::io::Error::other(format!("it has more than {MAX_FILES} schemas")));
            }
        }
        files.sort_by(|one, other| one.path.cmp(&other.path));
        Ok(files)
    }

    /// Reads the files again if any has changed.
    fn refresh(&mut self) -> Result<(), String> {
        let files = self
            .list()
            .map_err(|error| format!("cannot read the folder {}: {error}", self.path.display()))?;
        if files == self.files {
            return Ok(());
        }
        let mut schemas: HashMap<_, (PathBuf, Arc<AvroSchema>)> = HashMap::new();
        for SchemaFile { path, .. } in &files {
            let name = path.display();
            let text = read_text(path, MAX_SCHEMA_BYTES as u64)
                .map_err(|error| format!("cannot read {name}: {error}"))?;
            let schema =
                AvroSchema::parse(&text, &[]).map_err(|fault| format!("the schema in {name} {fault}"))?;
            if let Some((twin, _)) =
                schemas.get(&schema.fingerprint()).filter(|(_, twin)| !twin.reads_like(&schema))
            {
                return Err(format!(
                    "{} and {name} differ only in a scale or a unit, which a record's fingerprint does not show; give the new one another name",
                    twin.display()
                ));
            }
            schemas.insert(schema.fingerprint(), (path.clone(), Arc::new(schema)));
        }
        self.schemas = schemas;
        self.files = files;
        Ok(())
    }
}
