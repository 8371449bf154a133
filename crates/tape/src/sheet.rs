//! The one table of a file that is to be read, as CSV text.

use std::io;
use std::path::Path;

use crate::error::{TapeError, option};
use crate::text::{decode, read_bytes};
use crate::{json, workbook};

const MAX_BYTES: u64 = 8 << 30;
/// A longer sheet is a table of its own, and its titles say nothing of the tape.
const MAX_COVER_BYTES: usize = 2000;

#[derive(Debug, Default)]
pub struct Sheet {
    pub text: String,
    /// Only a workbook's sheets have names.
    pub name: Option<String>,
    pub has_siblings: bool,
    pub is_fire_document: bool,
    /// What the file says elsewhere: on a cover sheet, or beside the loans of a JSON document.
    pub remarks: Vec<String>,
}

fn read_sheets(path: &Path) -> io::Result<Vec<Sheet>> {
    let bytes = read_bytes(path, MAX_BYTES)?;
    if workbook::is_workbook(&bytes) {
        let sheets = workbook::sheets(bytes)?;
        let has_siblings = sheets.len() > 1;
        return Ok(sheets
            .into_iter()
            .map(|(name, text)| Sheet { text, name: Some(name), has_siblings, ..Sheet::default() })
            .collect());
    }
    let text = decode(bytes, path)?;
    if json::is_json(&text) {
        let json::Table { text, is_fire_document, remarks } = json::table(&text)?;
        return Ok(vec![Sheet { text, is_fire_document, remarks, ..Sheet::default() }]);
    }
    // Old Macs end their lines with a carriage return alone, which would put every row on line 1.
    Ok(vec![Sheet {
        text: if text.contains('\n') { text } else { text.replace('\r', "\n") },
        ..Sheet::default()
    }])
}

/// The sheet that is `wanted`, or else the only one in which `find` finds what it looks for.
pub fn choose_sheet<T>(
    path: &Path,
    wanted: Option<&str>,
    find: impl Fn(&str) -> Result<T, (u64, String)>,
) -> Result<(Sheet, T), TapeError> {
    let fail = |line, message| TapeError::new(&path.display().to_string(), line, message);
    let mut sheets = read_sheets(path).map_err(|error| fail(None, format!("cannot be read: {error}")))?;
    let names: Vec<String> = sheets.iter().filter_map(|sheet| sheet.name.clone()).collect();
    sheets.retain(|sheet| sheet.name.as_deref().zip(wanted).is_none_or(|(name, wanted)| name == wanted));
    let (mut usable, others): (Vec<_>, Vec<_>) =
        sheets.into_iter().map(|sheet| (find(&sheet.text), sheet)).partition(|(found, _)| found.is_ok());
    if usable.len() > 1 {
        let options: Vec<String> =
            usable.iter().filter_map(|(_, sheet)| Some(option("sheet", sheet.name.as_ref()?))).collect();
        let message = format!(
            "several sheets could be meant; set book.sheet, or give `init` or `calibrate` {}",
            options.join(" or ")
        );
        return Err(fail(None, message));
    }
    let covers = others.iter().map(|(_, sheet)| &sheet.text).filter(|text| text.len() <= MAX_COVER_BYTES);
    let of_covers: Vec<String> = covers
        .flat_map(|text| text.lines())
        .map(|line| line.replace("\",\"", " ").replace('"', "").trim_matches(',').into())
        .collect();
    match usable.pop().or(others.into_iter().next()) {
        Some((Ok(found), mut sheet)) => {
            sheet.remarks.extend(of_covers);
            Ok((sheet, found))
        }
        Some((Err((line, message)), _)) => Err(fail(Some(line), message)),
        None => Err(fail(
            None,
            format!(
                "there is no sheet {:?}; set book.sheet or --sheet to one of {names:?}",
                wanted.unwrap_or_default()
            ),
        )),
    }
}
