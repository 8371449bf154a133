//! A file of events, one JSON object a line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use jiff::Timestamp;
use rayon::prelude::*;
use tailwatch_monitor::book::{Fields, MAX_RECORD_BYTES};
use tailwatch_monitor::machine::{Origin, Record};
use tailwatch_risk::portfolio::Text;

use crate::text::{read_text, utf16};

/// UTF-16 is converted in memory, so it has a bound that UTF-8 has not.
const MAX_UTF16_BYTES: u64 = 2 << 30;

pub struct EventFile {
    reader: Box<dyn BufRead + Send>,
    name: Text,
    line: i64,
    pub bytes_read: u64,
}

impl EventFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut reader: Box<dyn BufRead + Send> =
            Box::new(BufReader::with_capacity(1 << 20, File::open(path)?));
        if utf16(reader.fill_buf()?).is_some() {
            reader = Box::new(Cursor::new(read_text(path, MAX_UTF16_BYTES)?));
        }
        let start = reader.fill_buf()?;
        if start.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(start).trim_ascii_start().starts_with(b"[") {
            return Err(io::Error::other(
                "the file is a JSON array; events go one object a line, as `jq -c '.[]'` writes them",
            ));
        }
        let name = path.file_name().unwrap_or_default().to_string_lossy().as_ref().into();
        Ok(Self { reader, name, line: 0, bytes_read: 0 })
    }

    /// Up to `count` records, and none at the end. Blank lines are passed over.
    pub fn read(&mut self, count: usize, now: Timestamp) -> io::Result<Vec<Record>> {
        let mut bytes = Vec::new();
        let mut lines = Vec::new();
        while lines.len() < count && bytes.len() < 256 * MAX_RECORD_BYTES {
            let start = bytes.len();
            let read =
                self.reader.by_ref().take(MAX_RECORD_BYTES as u64 + 2).read_until(b'\n', &mut bytes)?;
            if read == 0 {
                break;
            }
            let rest = if bytes.ends_with(b"\n") { 0 } else { self.reader.skip_until(b'\n')? };
            self.bytes_read += (read + rest) as u64;
            self.line += 1;
            let length = if rest > 0 { read } else { bytes[start..].trim_ascii_end().len() };
            if length > 0 {
                lines.push((self.line, start..start + length));
            }
        }
        let name = &self.name;
        let envelope = Fields::default();
        let decode = |(line, range)| {
            Record::decode(
                Origin { topic: name.clone(), offset: line, ..Origin::default() },
                &bytes[range],
                &envelope,
                now,
            )
        };
        Ok(lines.into_par_iter().with_min_len(256).map(decode).collect())
    }
}

/// Whether a file looks like events and not like a table.
pub fn holds_events(path: &Path) -> bool {
    let first = |mut file: EventFile| file.reader.fill_buf().ok()?.iter().copied().find(u8::is_ascii_graphic);
    EventFile::open(path).ok().and_then(first) == Some(b'{')
}
