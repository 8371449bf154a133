//! The sheets of an `.xlsx` workbook as CSV text, so that one reader serves both. A sheet's rows keep their numbers.

use std::io::{self, Cursor};

use calamine::{DataRef, Reader, SheetVisible, Style, Xlsx};

use crate::units::shifted;

/// A small workbook can unpack to any size.
const MAX_TEXT_BYTES: usize = 1 << 30;
const MAX_ROWS: u32 = 1 << 20;
const MAX_COLUMNS: u32 = 1 << 14;

pub fn is_workbook(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04")
}

/// Three decimals would read as a group of thousands too, so they get a fourth.
pub fn spell_float(number: f64) -> String {
    let text = number.to_string();
    if text.split_once('.').is_some_and(|(_, decimals)| decimals.len() == 3) { text + "0" } else { text }
}

/// What a cell's format adds to the meaning of its number.
enum CellFormat {
    Plain,
    /// The number is a fraction.
    Percent,
    /// The number is in percent, and the format only adds the sign.
    PercentSign,
    Currency(char),
}

impl CellFormat {
    fn of(style: &Style) -> Self {
        let code = style.number_format.as_ref().map_or("", |format| &format.format_code);
        // `$` is also how any format names its locale, and a built-in format shows it for whatever currency the reader has.
        let currency = ['€', '£', '¥', '₹']
            .into_iter()
            .find(|sign| code.contains(*sign))
            .or(code.contains("[$$").then_some('$'));
        if code.contains("%\"") || code.contains("\\%") {
            Self::PercentSign
        } else if code.contains('%') {
            Self::Percent
        } else {
            currency.map_or(Self::Plain, Self::Currency)
        }
    }
}

fn spell_as_shown(value: &DataRef, format: Option<&CellFormat>) -> String {
    match (value, format) {
        (DataRef::Float(number), Some(CellFormat::Percent)) => {
            format!("{}%", spell_float(shifted(*number, 2)))
        }
        (DataRef::Float(number), Some(CellFormat::PercentSign)) => format!("{}%", spell_float(*number)),
        (DataRef::Float(number), Some(CellFormat::Currency(sign))) => {
            format!("{}{sign}", spell_float(*number))
        }
        _ => spell(value),
    }
}

fn spell(value: &DataRef) -> String {
    match value {
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) => spell_float(*number),
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.replace(['\r', '\n'], " ")
        }
        DataRef::SharedString(text) => text.replace(['\r', '\n'], " "),
        DataRef::Bool(flag) => flag.to_string(),
        DataRef::DateTime(time) => {
            let (year, month, day, ..) = time.to_ymd_hms_milli();
            format!("{year:04}-{month:02}-{day:02}")
        }
        DataRef::Error(error) => error.to_string(),
        DataRef::Empty => String::new(),
    }
}

/// Each visible sheet's name and text.
pub fn sheets(bytes: Vec<u8>) -> io::Result<Vec<(String, String)>> {
    let unreadable = |error| io::Error::other(format!("the file is not a readable .xlsx workbook: {error}"));
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(unreadable)?;
    let mut size = 0;
    let is_shown = |sheet: &&calamine::Sheet| {
        sheet.visible == SheetVisible::Visible && sheet.typ == calamine::SheetType::WorkSheet
    };
    let names: Vec<String> =
        workbook.sheets_metadata().iter().filter(is_shown).map(|sheet| sheet.name.clone()).collect();
    let read = |name: String| {
        let mut cells = workbook.worksheet_cells_reader(&name).map_err(unreadable)?;
        let mut text = String::new();
        let mut last_row = 0;
        let mut last_column = 0;
        let formats: Vec<CellFormat> = cells.styles().iter().map(CellFormat::of).collect();
        while let Some((cell, style)) = cells.next_cell_with_style_id().map_err(unreadable)? {
            let (row, column) = cell.get_position();
            if (row, column) < (last_row, last_column)
                || row > MAX_ROWS
                || column > MAX_COLUMNS
                || size + text.len() > MAX_TEXT_BYTES
            {
                return Err(io::Error::other(format!(
                    "the sheet {name:?} is out of order, or has more than 1 GiB of text"
                )));
            }
            if row > last_row {
                text.extend(std::iter::repeat_n('\n', (row - last_row) as usize));
                last_column = 0;
            }
            text.extend(std::iter::repeat_n(',', (column - last_column) as usize));
            text.extend([
                "\"",
                &spell_as_shown(cell.get_value(), formats.get(style)).replace('"', "\"\""),
                "\"",
            ]);
            last_row = row;
            last_column = column;
        }
        size += text.len();
        Ok((name.clone(), text))
    };
    names.into_iter().map(read).collect()
}
