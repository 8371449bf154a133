//! A one-year transition matrix as agencies print it: a row for each rating, under a header of the ratings that it may move to.

use std::path::Path;

use indexmap::IndexMap;
use tailwatch_risk::model::MigrationSettings;
use tailwatch_risk::portfolio::{DEFAULT_RATING, are_alike};

use crate::error::TapeError;
use crate::grades::{LETTER_GRADES, letter_grade, means_withdrawn, says_default};
use crate::table::{InputRow, InputTable, TableOptions};

/// The config's names, which decide what a label means.
pub struct KnownRatings<'a> {
    pub ratings: &'a IndexMap<String, f64>,
    pub aliases: &'a IndexMap<String, String>,
    pub default_grades: Option<&'a [String]>,
}

impl KnownRatings<'_> {
    fn has(&self, label: &str) -> bool {
        self.ratings.keys().chain(self.aliases.keys()).any(|name| are_alike(name, label))
    }

    fn is_default(&self, label: &str) -> bool {
        let is_d = are_alike(label, DEFAULT_RATING) && (self.default_grades.is_none() || !self.has(label));
        is_d || says_default(label)
            || self.default_grades.into_iter().flatten().any(|grade| are_alike(grade, label))
    }

    /// The config's name for an agency's, such as `BBB` for `Baa`.
    fn letter_name(&self, label: &str) -> Option<&'static str> {
        Some(LETTER_GRADES[letter_grade(label)?].name).filter(|name| !self.has(label) && self.has(name))
    }
}

/// Its rows have the ratings in their order, then default, and then not rated if the file has that. Other columns are left out.
pub fn read_matrix(
    path: &Path,
    sheet: Option<String>,
    known: &KnownRatings,
) -> Result<MigrationSettings, TapeError> {
    let is_state = |cell: &str| {
        known.has(cell)
            || known.is_default(cell)
            || letter_grade(cell).is_some()
            || means_withdrawn(cell) && cell.trim() != "-"
    };
    let table = InputTable::open_by(path, is_state, &TableOptions { sheet, ..TableOptions::default() })?;
    let width = table.rows.iter().map(|row| row.cells.len()).max().unwrap_or(0);
    // R leaves out the header of the labels' column.
    let table =
        if width == table.headers.len() + 1 { table.with_unnamed_first_column() } else { table }.tidied()?;
    let is_rating = |cell: &str| {
        is_state(cell) || table.headers.iter().any(|header| !cell.is_empty() && are_alike(header, cell))
    };
    let labels = (0..table.headers.len())
        .find(|column| table.rows.iter().any(|row| is_rating(table.text(row, *column))))
        .unwrap_or(0);
    let states = labels + 1..table.headers.len();
    let column_of = |label: &str| states.clone().find(|column| are_alike(&table.headers[*column], label));
    let default = states.clone().find(|column| known.is_default(&table.headers[*column]));
    let default = default
        .ok_or_else(|| table.header_fault("no column is that of default; head it `D` or `Default`"))?;
    let unrated = states.clone().find(|column| means_withdrawn(&table.headers[*column]));

    let mut rows: IndexMap<usize, &InputRow> = IndexMap::new();
    for row in &table.rows {
        if known.is_default(table.text(row, default)) {
            tracing::warn!(
                "{}, line {}: another matrix begins here; only the first is read",
                path.display(),
                row.line
            );
            break;
        }
        let label = table.text(row, labels);
        let has_numbers = states.clone().any(|column| !table.text(row, column).is_empty());
        // Deviations in brackets stand in rows without a label, and notes in rows without numbers.
        if label.is_empty() || !has_numbers || known.is_default(label) || means_withdrawn(label) {
            continue;
        }
        let column = column_of(label).ok_or_else(|| {
            table.fault(
                row.line,
                format!(
                    "the row {label:?} has no column of that name; keep only the one-year matrix in the file"
                ),
            )
        })?;
        if rows.insert(column, row).is_some() {
            return Err(table.fault(
                row.line,
                format!("{label:?} is on an earlier line too; keep only the one-year matrix in the file"),
            ));
        }
    }
    if rows.is_empty() {
        return Err(
            table.header_fault("no row begins with a rating; put each row's rating in the first column")
        );
    }
    let columns: Vec<usize> = rows.keys().copied().chain([default]).chain(unrated).collect();
    let entry = |row: &InputRow, column: usize| match table.text(row, column) {
        "–" | "—" | "--" => Ok(0.0),
        _ => table.number(row, column).map(Option::unwrap_or_default),
    };
    let mut ratings: Vec<String> = Vec::new();
    for label in rows.values().map(|row| table.text(row, labels)) {
        let renamed = known
            .letter_name(label)
            .filter(|name| column_of(name).is_none() && !ratings.iter().any(|taken| taken == name));
        ratings.push(renamed.unwrap_or(label).into());
    }
    let matrix = rows
        .values()
        .map(|row| columns.iter().map(|column| entry(row, *column)).collect())
        .collect::<Result<_, _>>()?;
    Ok(MigrationSettings { ratings, matrix, spreads: IndexMap::new(), is_unrated_last: true })
}
