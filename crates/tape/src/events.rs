//! A file of events, one JSON object a line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::path::Path;

use encoding_rs::WINDOWS_1252;
use tailwatch_monitor::book::MAX_RECORD_BYTES;
use tailwatch_risk::portfolio::Text;

use crate::text::{self, is_mostly_utf8, read_all, utf16};

/// UTF-16 is converted in memory, so it has a bound that UTF-8 has not.
const MAX_UTF16_BYTES: u64 = 2 << 30;

/// A line may be a whole Kafka record, whose key and value are JSON inside JSON.
const MAX_LINE_BYTES: usize = 4 * MAX_RECORD_BYTES;

/// One that is too long is cut, and is then still too long for a record.
#[derive(Debug, Clone, Copy)]
pub struct Line<'a> {
    pub file: &'a str,
    /// From 1.
    pub number: i64,
    pub bytes: &'a [u8],
}

pub struct EventFile {
    reader: Box<dyn BufRead + Send>,
    name: Text,
    line: i64,
    line_end: u8,
    has_warned_of_encoding: bool,
    pub bytes_read: u64,
}

impl EventFile {
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut reader: Box<dyn BufRead + Send> =
            Box::new(BufReader::with_capacity(1 << 20, File::open(path)?));
        if utf16(reader.fill_buf()?).is_some() {
            // From this reader, since a pipe cannot be opened twice.
            reader = Box::new(Cursor::new(text::decode(read_all(reader, 0, MAX_UTF16_BYTES)?, path)?));
        }
        let start = reader.fill_buf()?;
        if start.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(start).trim_ascii_start().starts_with(b"[") {
            return Err(io::Error::other(
                "the file is a JSON array; events go one object a line, as `jq -c '.[]'` writes them",
            ));
        }
        // Old Macs end their lines with a carriage return alone.
        let line_end = if start.contains(&b'\r')
            && !start.windows(2).any(|pair| pair == b"\r\n")
            && !start.trim_ascii_end().contains(&b'\n')
        {
            b'\r'
        } else {
            b'\n'
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy().as_ref().into();
        Ok(Self { reader, name, line: 0, line_end, has_warned_of_encoding: false, bytes_read: 0 })
    }

    /// Hands `decode` up to `count` lines, and returns what it makes of them. Nothing at the end. Blank lines are passed over.
    pub fn read<T>(&mut self, count: usize, decode: impl FnOnce(&[Line]) -> T) -> io::Result<Option<T>> {
        let mut bytes = Vec::new();
        let mut lines = Vec::new();
        while lines.len() < count && bytes.len() < 256 * MAX_RECORD_BYTES {
            let start = bytes.len();
            let read =
                self.reader.by_ref().take(MAX_LINE_BYTES as u64).read_until(self.line_end, &mut bytes)?;
            if read == 0 {
                break;
            }
            let rest =
                if bytes.ends_with(&[self.line_end]) { 0 } else { self.reader.skip_until(self.line_end)? };
            self.bytes_read += (read + rest) as u64;
            self.line += 1;
            if rest == 0 && std::str::from_utf8(&bytes[start..]).is_err() && !is_mostly_utf8(&bytes[start..])
            {
                let line = bytes.split_off(start);
                bytes.extend(self.read_as_windows_1252(&line).bytes());
            }
            let length = if rest > 0 { read } else { bytes[start..].trim_ascii_end().len() };
            if length > 0 {
                lines.push((self.line, start..start + length));
            }
        }
        let line = |(number, range)| Line { file: &self.name, number, bytes: &bytes[range] };
        let lines: Vec<Line> = lines.into_iter().map(line).collect();
        Ok((!lines.is_empty()).then(|| decode(&lines)))
    }

    fn read_as_windows_1252(&mut self, line: &[u8]) -> String {
        if !std::mem::replace(&mut self.has_warned_of_encoding, true) {
            tracing::warn!(
                "{}: line {} is not UTF-8, so it and others like it are read as Windows-1252",
                self.name,
                self.line
            );
        }
        WINDOWS_1252.decode_without_bom_handling(line).0.into_owned()
    }
}

/// Whether a file looks like events and not like a table or a JSON tape.
pub fn holds_events(path: &Path) -> bool {
    let Ok(mut file) = EventFile::open(path) else { return false };
    let start = String::from_utf8_lossy(file.reader.fill_buf().unwrap_or_default());
    let first_line = start.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let is_document = first_line.trim_matches(['\u{feff}', ' ']) == "{"
        || (first_line.contains("\"data\"") && !first_line.contains("\"time\""));
    start.bytes().find(u8::is_ascii_graphic) == Some(b'{') && !is_document
}
