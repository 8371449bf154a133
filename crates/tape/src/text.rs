//! Text in the encodings that people save it in.

use std::io::{self, Read};
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::workbook::is_workbook;

/// UTF-16, by its byte-order mark or by the zero bytes of its first ASCII letters.
pub fn utf16(start: &[u8]) -> Option<&'static Encoding> {
    match start {
        [0xFF, 0xFE, ..] | [1..=127, 0, 1..=127, 0, ..] => Some(UTF_16LE),
        [0xFE, 0xFF, ..] | [0, 1..=127, 0, 1..=127, ..] => Some(UTF_16BE),
        _ => None,
    }
}

pub fn read_bytes(path: &Path, max_bytes: u64) -> io::Result<Vec<u8>> {
    let file = std::fs::File::open(path)?;
    let length = file.metadata()?.len();
    read_all(file, length, max_bytes)
}

/// `length` is how much is expected.
pub fn read_all(source: impl Read, length: u64, max_bytes: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length.min(max_bytes) as usize + 1);
    source.take(max_bytes + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(io::Error::other(format!("the file is larger than {} MiB", max_bytes >> 20)));
    }
    Ok(bytes)
}

pub fn read_text(path: &Path, max_bytes: u64) -> io::Result<String> {
    decode(read_bytes(path, max_bytes)?, path)
}

/// UTF-8 or UTF-16, with or without a byte-order mark. What is neither is read as Windows-1252.
pub fn decode(bytes: Vec<u8>, path: &Path) -> io::Result<String> {
    if is_workbook(&bytes) || bytes.starts_with(b"\xD0\xCF\x11\xE0") || bytes.starts_with(b"\x1F\x8B") {
        return Err(io::Error::other(
            "the file is an archive or an old workbook; unpack it, or save it as CSV or .xlsx",
        ));
    }
    let encoding = match (utf16(&bytes), std::str::from_utf8(&bytes)) {
        (Some(encoding), _) => encoding,
        (None, Ok(_)) => UTF_8,
        (None, Err(error)) => {
            let line = 1 + bytes[..error.valid_up_to()].iter().filter(|byte| **byte == b'\n').count();
            // Either reading would garble some names, and might split one obligor into two.
            if is_mostly_utf8(&bytes) {
                return Err(io::Error::other(format!(
                    "line {line} is not UTF-8, though other text in the file is"
                )));
            }
            tracing::warn!(
                "{}: line {line} is not UTF-8, so the file is read as Windows-1252; save it as UTF-8 if names look wrong",
                path.display()
            );
            WINDOWS_1252
        }
    };
    if encoding == UTF_8 && Encoding::for_bom(&bytes).is_none() {
        return String::from_utf8(bytes).map_err(io::Error::other);
    }
    match encoding.decode(&bytes) {
        (_, used, true) => Err(io::Error::other(format!(
            "the file is marked as {} but is not valid in it; it may be cut short",
            used.name()
        ))),
        (text, ..) => Ok(text.into_owned()),
    }
}

/// Windows-1252 forms a valid UTF-8 sequence only by rare chance.
pub fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let (valid, invalid) = bytes.utf8_chunks().fold((0, 0), |(valid, invalid), chunk| {
        (
            valid + chunk.valid().chars().filter(|c| !c.is_ascii()).count(),
            invalid + usize::from(!chunk.invalid().is_empty()),
        )
    });
    valid >= invalid
}
