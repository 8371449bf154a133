//! Finds a tape's delimiter, its header row and each field's column.

use csv::{Reader, ReaderBuilder, StringRecord};
use tailwatch_risk::setting::suggestion;

use crate::settings::{COLUMNS, TapeSettings};

/// Rows of titles and notes that may stand above the header.
const MAX_PREAMBLE: usize = 30;
const REQUIRED: usize = 4;

#[derive(Debug)]
pub struct Header {
    delimiter: u8,
    /// The records up to and with it.
    skip: usize,
    pub line: u64,
    pub cells: StringRecord,
    /// How many of the wanted names it has.
    pub named: usize,
}

#[derive(Debug)]
pub struct TapeLayout {
    pub header: Header,
    /// By the field's place in `COLUMNS`.
    pub places: [Option<usize>; COLUMNS.len()],
}

/// Headers match in any case, and with spaces, hyphens or underscores between their words.
pub fn plain(header: &str) -> String {
    header
        .split(|c: char| c.is_whitespace() || c == '-' || c == '_')
        .filter(|word| !word.is_empty())
        .collect::<Vec<_>>()
        .join("_")
        .to_lowercase()
}

fn records(text: &str, delimiter: u8) -> Reader<&[u8]> {
    ReaderBuilder::new().delimiter(delimiter).has_headers(false).flexible(true).from_reader(text.as_bytes())
}

/// The reader's own position is that of the line ends before the record.
pub fn line_of(text: &str, row: &StringRecord) -> u64 {
    let (line, byte) = row.position().map_or((1, 0), |at| (at.line(), at.byte() as usize));
    let ends = text.as_bytes()[byte..].iter().take_while(|byte| matches!(byte, b'\r' | b'\n'));
    line + ends.filter(|byte| **byte == b'\n').count() as u64
}

impl Header {
    /// The row, under any delimiter, that has the most of the `wanted` names. An error has its line.
    pub fn find(text: &str, wanted: &[String]) -> Result<Self, (u64, String)> {
        let mut best: Option<Self> = None;
        for delimiter in [b',', b';', b'\t', b'|'] {
            for (cells, skip) in
                records(text, delimiter).records().take(MAX_PREAMBLE).map_while(Result::ok).zip(1..)
            {
                let given: Vec<String> = cells.iter().map(plain).collect();
                let named = wanted.iter().filter(|name| given.contains(name)).count();
                if best.as_ref().is_none_or(|best| named > best.named) {
                    best = Some(Self { line: line_of(text, &cells), delimiter, skip, cells, named });
                }
            }
        }
        best.ok_or((1, "the file is empty: a table starts with a header row".to_owned()))
    }

    /// Whether the row has text past the last column.
    pub fn is_overrun_by(&self, row: &StringRecord) -> bool {
        row.iter().skip(self.cells.len()).any(|cell| !cell.trim().is_empty())
    }

    /// A reader at the first row after it.
    pub fn rows<'a>(&self, text: &'a str) -> Reader<&'a [u8]> {
        let mut reader = records(text, self.delimiter);
        for _skipped in reader.records().take(self.skip) {}
        reader
    }
}

impl TapeLayout {
    pub fn find(text: &str, settings: &TapeSettings) -> Result<Self, (u64, String)> {
        let wanted =
            COLUMNS.map(|(field, _)| plain(settings.columns.get(field).map_or(field, String::as_str)));
        let found = Header::find(text, &wanted)?;
        let line = found.line;
        let row = &found.cells;
        let headers = found.cells.iter().map(plain).collect::<Vec<_>>();
        let mut places = [None; COLUMNS.len()];
        for (number, ((field, _), name)) in COLUMNS.iter().zip(&wanted).enumerate() {
            let mut matches = (0..headers.len()).filter(|place| headers[*place] == *name);
            places[number] = matches.next();
            let header = settings.columns.get(*field);
            let hint = || suggestion(name, row.iter().filter(|cell| !wanted.contains(&plain(cell))));
            let fault = match (places[number], header) {
                (Some(place), _) if matches.next().is_some() => {
                    format!("two columns are named {:?}", &row[place])
                }
                (None, Some(header)) => {
                    format!("book.columns.{field} is {header:?}, but there is no such column{}", hint())
                }
                (None, None) if number < REQUIRED && !settings.defaults.contains_key(*field) => {
                    format!(
                        "there is no column `{field}`; name the tape's own header in [book.columns], or give a value in [book.defaults]{}",
                        hint()
                    )
                }
                _ => continue,
            };
            return Err((line, fault));
        }
        Ok(Self { header: found, places })
    }
}
