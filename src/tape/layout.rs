//! Finds a tape's delimiter, its header row and each field's column.

use csv::{Reader, ReaderBuilder, StringRecord};

use super::settings::{COLUMNS, TapeSettings};
use crate::setting::suggestion;

/// Rows of titles and notes that may stand above the header.
const MAX_PREAMBLE: usize = 30;
const REQUIRED: usize = 4;

#[derive(Debug)]
pub struct Layout {
    delimiter: u8,
    /// The records up to and with the header.
    skip: usize,
    pub width: usize,
    /// By the field's place in `COLUMNS`.
    pub places: [Option<usize>; COLUMNS.len()],
}

/// Headers match in any case, and with spaces, hyphens or underscores between their words.
fn plain(header: &str) -> String {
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

impl Layout {
    /// The header is the row, under any delimiter, that names the most fields. An error has its line.
    pub fn find(text: &str, settings: &TapeSettings) -> Result<Self, (u64, String)> {
        let wanted =
            COLUMNS.map(|(field, _)| plain(settings.columns.get(field).map_or(field, String::as_str)));
        let mut best: Option<(usize, u8, usize, StringRecord)> = None;
        for delimiter in [b',', b';', b'\t', b'|'] {
            for (index, row) in
                records(text, delimiter).records().take(MAX_PREAMBLE).map_while(Result::ok).enumerate()
            {
                let named = wanted.iter().filter(|name| row.iter().any(|cell| plain(cell) == **name)).count();
                if best.as_ref().is_none_or(|best| named > best.0) {
                    best = Some((named, delimiter, index, row));
                }
            }
        }
        let (_, delimiter, index, row) =
            best.ok_or((1, "the file is empty: a book starts with a header row".to_owned()))?;
        let (line, headers) =
            (row.position().map_or(1, csv::Position::line), row.iter().map(plain).collect::<Vec<_>>());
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
        Ok(Self { delimiter, skip: index + 1, width: headers.len(), places })
    }

    /// A reader at the first row after the header.
    pub fn rows<'a>(&self, text: &'a str) -> Reader<&'a [u8]> {
        let mut reader = records(text, self.delimiter);
        reader.records().take(self.skip).for_each(drop);
        reader
    }
}
