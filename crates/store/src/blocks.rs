//! A file of values in the encoding postcard, packed into blocks that each have a checksum.
//!
//! A block is its length and its checksum, four bytes each, and then its values. The checksum covers the block's place in the file too.

use std::fs::File;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

const HEADER_BYTES: usize = 8;
/// A block ends with the first value that takes it past this.
const BLOCK_BYTES: usize = 1 << 15;
/// No value is nearly as large.
const MAX_BLOCK_BYTES: usize = 1 << 20;
/// Decoded blocks that may wait for their reader.
const BLOCKS_AHEAD: usize = 32;

fn checksum(offset: u64, values: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&offset.to_le_bytes());
    hasher.update(values);
    hasher.finalize().to_le_bytes()
}

#[derive(Debug)]
pub struct BlockWriter {
    file: File,
    /// The file's length.
    pub bytes: u64,
    block: Vec<u8>,
}

impl BlockWriter {
    /// Goes on after the first `bytes` of the file, which is made if need be. What lies beyond them is cut off.
    pub fn open(path: &Path, bytes: u64) -> io::Result<Self> {
        let file = File::options().create(true).append(true).open(path)?;
        file.set_len(bytes)?;
        Ok(Self { file, bytes, block: Vec::new() })
    }

    /// Hands all of them to the operating system.
    pub fn append<T: Serialize>(&mut self, values: impl Iterator<Item = T>) -> io::Result<()> {
        self.block.resize(HEADER_BYTES, 0);
        for value in values {
            self.block =
                postcard::to_extend(&value, std::mem::take(&mut self.block)).map_err(io::Error::other)?;
            if self.block.len() > BLOCK_BYTES {
                self.write_block()?;
            }
        }
        self.write_block()
    }

    fn write_block(&mut self) -> io::Result<()> {
        let (header, values) = self.block.split_at_mut(HEADER_BYTES);
        if values.is_empty() {
            return Ok(());
        }
        header[..4].copy_from_slice(&(values.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&checksum(self.bytes, values));
        self.file.write_all(&self.block)?;
        self.bytes += self.block.len() as u64;
        self.block.truncate(HEADER_BYTES);
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }
}

/// Why a file could not be read.
#[derive(Debug)]
pub enum ReadFault {
    Io(io::Error),
    Damage(String),
}

impl From<io::Error> for ReadFault {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Damage("is missing".into()),
            io::ErrorKind::UnexpectedEof => Self::Damage("is cut short".into()),
            _ => Self::Io(error),
        }
    }
}

/// Hands over the values in the first `bytes` of a file, a block at a time. They are read and decoded on a second thread.
pub fn read_blocks<T: DeserializeOwned + Send>(
    path: &Path,
    bytes: u64,
    mut each: impl FnMut(Vec<T>) -> Result<(), String>,
) -> Result<(), ReadFault> {
    let mut file = BufReader::with_capacity(1 << 18, File::open(path)?.take(bytes));
    let (sender, receiver) = crossbeam_channel::bounded(BLOCKS_AHEAD);
    std::thread::scope(|scope| {
        let reader = scope.spawn(move || {
            let mut offset = 0;
            let mut values = Vec::new();
            while offset < bytes {
                read_block(&mut file, offset, &mut values)?;
                let decoded =
                    decode(&values).map_err(|what| ReadFault::Damage(format!("at byte {offset}: {what}")))?;
                if sender.send(decoded).is_err() {
                    break;
                }
                offset += (HEADER_BYTES + values.len()) as u64;
            }
            Ok(())
        });
        receiver.into_iter().try_for_each(&mut each).map_err(ReadFault::Damage)?;
        reader.join().unwrap_or_else(|_| Err(ReadFault::Damage("cannot be read".into())))
    })
}

fn read_block(file: &mut impl Read, offset: u64, values: &mut Vec<u8>) -> Result<(), ReadFault> {
    let mut length = [0; 4];
    let mut sum = [0; 4];
    file.read_exact(&mut length)?;
    file.read_exact(&mut sum)?;
    values.resize(MAX_BLOCK_BYTES.min(u32::from_le_bytes(length) as usize), 0);
    file.read_exact(values)?;
    if sum != checksum(offset, values) {
        return Err(ReadFault::Damage(format!("has a wrong checksum at byte {offset}")));
    }
    Ok(())
}

pub fn decode<T: DeserializeOwned>(mut bytes: &[u8]) -> Result<Vec<T>, postcard::Error> {
    let mut values = Vec::with_capacity(bytes.len() / 48);
    while !bytes.is_empty() {
        let (value, rest) = postcard::take_from_bytes(bytes)?;
        values.push(value);
        bytes = rest;
    }
    Ok(values)
}
