//! The one module that knows sled. It adds what sled lacks: a format version, checksums, a real sync, and a way
//! to notice that committed writes are gone.

use std::collections::HashMap;
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::error::{FORMAT, StoreError};

const MANIFEST: &str = "tailwatch.json";
const LOCK: &str = "tailwatch.lock";
const SLED: &str = "sled";
/// The folder in which sled gives each large page a file of its own.
const BLOBS: &str = "blobs";

/// Kept beside sled, which reopens a truncated file as an older, or empty, database without a word.
#[derive(Debug, Clone, Serialize, Deserialize)]
struct Manifest {
    format: u32,
    #[serde(default)]
    id: String,
    /// The database has had at least this many commits.
    #[serde(default)]
    commits: u64,
}

#[derive(Debug)]
pub struct Disk {
    pub path: PathBuf,
    db: sled::Db,
    file: File,
    manifest: Mutex<Manifest>,

    /// Each blob file that has been synced, with its length then.
    synced_blobs: Mutex<HashMap<PathBuf, u64>>,
    _lock: File,
}

/// Changes that are made together or not at all.
#[derive(Default)]
pub struct WriteBatch(sled::Batch);

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

impl WriteBatch {
    pub fn put(&mut self, key: &[u8], mut value: Vec<u8>) {
        value.extend(checksum(key, &value));
        self.0.insert(key, value);
    }

    pub fn remove(&mut self, key: &[u8]) {
        self.0.remove(key);
    }
}

impl Disk {
    /// With `create`, a missing or empty folder becomes a new store.
    pub fn open(path: &Path, cache_mb: u64, create: bool) -> Result<Self, StoreError> {
        let io = |error| StoreError::Io(path.into(), error);
        let damaged = |what: String| StoreError::Damaged(path.into(), what);
        let is_new = !path.join(MANIFEST).exists();
        if is_new && path.join(SLED).exists() {
            return Err(damaged(format!("{MANIFEST} is missing")));
        }
        if is_new && !create {
            return Err(StoreError::Missing(path.into()));
        }
        fs::create_dir_all(path).map_err(io)?;
        let lock = File::create(path.join(LOCK)).map_err(io)?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::InUse(path.into()),
            TryLockError::Error(error) => io(error),
        })?;
        if is_new {
            write_manifest(
                path,
                &Manifest { format: FORMAT, id: format!("{:016x}", rand::random::<u64>()), commits: 0 },
            )
            .map_err(io)?;
        }
        let manifest: Manifest = serde_json::from_slice(&fs::read(path.join(MANIFEST)).map_err(io)?)
            .map_err(|error| damaged(format!("{MANIFEST}: {error}")))?;
        if manifest.format > FORMAT {
            return Err(StoreError::Newer(path.into(), manifest.format));
        }
        let file = path.join(SLED).join("db");
        if manifest.commits > 0 && !file.exists() {
            return Err(damaged("its database file is missing".into()));
        }
        let config = sled::Config::new()
            .path(path.join(SLED))
            .cache_capacity(cache_mb << 20)
            .flush_every_ms(Some(500));
        // sled asserts on some damage where it should return an error.
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| config.open()))
            .map_err(|_| damaged("the database cannot be read".into()))?;
        let db = opened.map_err(|error| convert(path, error))?;
        let file = File::open(file).map_err(io)?;
        File::open(path.join(SLED)).and_then(|folder| folder.sync_all()).map_err(io)?;
        Ok(Self {
            path: path.into(),
            db,
            file,
            manifest: Mutex::new(manifest),

            synced_blobs: Mutex::default(),
            _lock: lock,
        })
    }

    pub fn id(&self) -> String {
        self.manifest.lock().id.clone()
    }

    pub fn damaged(&self, what: impl std::fmt::Display) -> StoreError {
        StoreError::Damaged(self.path.clone(), what.to_string())
    }

    /// Refuses a database that has fewer commits than were once synced.
    pub fn expect_commits(&self, found: u64) -> Result<(), StoreError> {
        let synced = self.manifest.lock().commits;

        if found < synced {
            Err(self.damaged(format!("it ends at commit {found}, but {synced} were synced")))
        } else {
            Ok(())
        }
    }

    /// The keys that start with `prefix`, in order, each with its checked value.
    pub fn scan(&self, prefix: &[u8]) -> impl Iterator<Item = Result<(Vec<u8>, Vec<u8>), StoreError>> {
        self.db.scan_prefix(prefix).map(|entry| {
            let (key, value) = entry.map_err(|error| convert(&self.path, error))?;
            match value.split_last_chunk() {
                Some((value, sum)) if *sum == checksum(&key, value) => Ok((key.to_vec(), value.to_vec())),
                _ => {
                    Err(self.damaged(format!("the checksum of {:?} is wrong", String::from_utf8_lossy(&key))))
                }
            }
        })
    }

    /// Returns once the batch would survive a power cut.
    pub fn write(&self, batch: WriteBatch) -> Result<(), StoreError> {
        self.db
            .apply_batch(batch.0)
            .and_then(|()| self.db.flush())
            .map_err(|error| convert(&self.path, error))?;
        // On Linux sled calls `sync_file_range`, which reaches neither the metadata nor the drive's cache.
        self.sync_blobs().and_then(|()| self.file.sync_data()).map_err(|error| self.unusable(error))
    }

    pub fn unusable(&self, error: io::Error) -> StoreError {
        StoreError::Io(self.path.clone(), error)
    }

    pub fn format(&self) -> u32 {
        self.manifest.lock().format
    }

    /// Notes in the manifest that the store is of today's format, and that this many commits have been synced.
    pub fn seal(&self, commits: u64) -> Result<(), StoreError> {
        let mut manifest = self.manifest.lock();
        if manifest.commits < commits || manifest.format < FORMAT {
            manifest.commits = manifest.commits.max(commits);
            manifest.format = FORMAT;
            write_manifest(&self.path, &manifest).map_err(|error| self.unusable(error))?;
        }
        Ok(())
    }

    pub fn size_bytes(&self) -> u64 {
        let files =
            fs::read_dir(&self.path).into_iter().flatten().filter_map(|entry| entry.ok()?.metadata().ok());
        self.db.size_on_disk().unwrap_or(0)
            + files.filter(fs::Metadata::is_file).map(|file| file.len()).sum::<u64>()
    }

    /// sled never syncs these, though its main file points to them.
    fn sync_blobs(&self) -> io::Result<()> {
        let folder = self.path.join(SLED).join(BLOBS);
        let mut synced = self.synced_blobs.lock();
        let mut present = HashMap::new();
        for entry in fs::read_dir(&folder)? {
            let path = entry?.path();
            let file = match File::open(&path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                opened => opened?,
            };
            let length = file.metadata()?.len();
            if synced.get(&path) != Some(&length) {
                file.sync_data()?;
            }
            present.insert(path, length);
        }
        if present != *synced {
            File::open(folder)?.sync_all()?;
            *synced = present;
        }
        Ok(())
    }
}

fn write_manifest(path: &Path, manifest: &Manifest) -> io::Result<()> {
    let draft = path.join("tailwatch.json.new");
    let mut file = File::create(&draft)?;
    file.write_all(&serde_json::to_vec(manifest)?)?;
    file.sync_all()?;
    fs::rename(draft, path.join(MANIFEST))?;
    File::open(path)?.sync_all()
}

fn convert(path: &Path, error: sled::Error) -> StoreError {
    match error {
        sled::Error::Io(error) if error.kind() != io::ErrorKind::UnexpectedEof => {
            StoreError::Io(path.into(), error)
        }
        other => StoreError::Damaged(path.into(), other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_gets_a_file_of_its_own_is_synced_too() {
        let folder = tempfile::tempdir().unwrap();
        let disk = Disk::open(folder.path(), 1, true).unwrap();
        let mut batch = WriteBatch::default();
        batch.put(b"large", vec![7; 1 << 20]);
        disk.write(batch).unwrap();
        assert!(disk.synced_blobs.lock().values().any(|length| *length >= 1 << 20));
    }
}
