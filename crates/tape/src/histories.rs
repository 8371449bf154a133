//! What `calibrate` reads: default counts and economic series.

use std::path::Path;

use hashbrown::HashSet;
use indexmap::IndexMap;
use tailwatch_studies::calibrate::{DefaultRate, Series, YearCount};

use crate::error::TapeError;
use crate::grades::means_withdrawn;
use crate::table::{InputTable, TableOptions};
use crate::totals::says_only_total;

/// Tables of counts often have a row for all ratings together, and one for the unrated.
fn is_no_grade(name: &str) -> bool {
    let sums = ["all", "all rated", "all ratings", "investment grade", "speculative grade"];
    says_only_total(name) || means_withdrawn(name) || sums.iter().any(|sum| name.eq_ignore_ascii_case(sum))
}

/// By rating, each year's obligors and defaults. A table may also have a pair of columns for each rating, such as
/// `BBobligors` and `BBdefaults`.
pub fn read_counts(
    path: &Path,
    options: &TableOptions,
) -> Result<IndexMap<String, Vec<YearCount>>, TapeError> {
    let table = InputTable::open(path, &["year", "rating", "obligors", "defaults"], options)?;
    let pair = |(column, header): (usize, &String)| {
        let stem = header
            .get(..header.len().checked_sub("obligors".len())?)
            .filter(|_| header.to_lowercase().ends_with("obligors"))?;
        let name = stem.trim_end_matches(['_', ' ', '.']);
        Some((Some(name.to_owned()), column, table.find(&[&format!("{stem}defaults")])?))
            .filter(|_| !name.is_empty())
    };
    let mut pairs: Vec<_> = table.headers.iter().enumerate().filter_map(pair).collect();
    if pairs.is_empty() {
        pairs.push((None, table.require(&["obligors"])?, table.require(&["defaults"])?));
    }
    let year = table.require(&["year"])?;
    let mut seen = HashSet::new();
    let mut grades = IndexMap::<String, (String, Vec<_>)>::new();
    for (row, (name, obligors, defaults)) in
        table.rows.iter().flat_map(|row| pairs.iter().map(move |pair| (row, pair)))
    {
        let name = name.clone().map_or_else(
            || table.require(&["rating", "grade"]).map(|column| table.text(row, column).to_owned()),
            Ok,
        )?;
        if is_no_grade(&name) {
            continue;
        }
        let year = table.whole(row, year)?;
        let count =
            YearCount { obligors: table.whole(row, *obligors)?, defaults: table.whole(row, *defaults)? };
        if name.is_empty() || count.defaults > count.obligors {
            return Err(table.fault(
                row.line,
                if name.is_empty() { "the rating is empty" } else { "there are more defaults than obligors" },
            ));
        } else if !seen.insert((name.to_uppercase(), year)) {
            return Err(table.fault(row.line, format!("{name} in {year} is on an earlier line too; if the table has several agencies or regions, choose one with --only HEADER=VALUE")));
        }
        let (_, years) = grades.entry(name.to_uppercase()).or_insert((name, Vec::new()));
        years.push(count);
    }
    Ok(grades.into_values().collect())
}

/// `year`, either `default_rate` or `obligors` and `defaults`, and the series: those `wanted`, or else all others.
pub fn read_series(path: &Path, wanted: &[String], options: &TableOptions) -> Result<Series, TapeError> {
    let table = InputTable::open(path, &["year", "default_rate", "obligors", "defaults"], options)?;
    let year = table.require(&["year"])?;
    let counts = table.find(&["obligors"]).zip(table.find(&["defaults"]));
    let rate = if counts.is_some() {
        table.find(&["default_rate"])
    } else {
        Some(table.require(&["default_rate"])?)
    };
    let own = [Some(year), rate, counts.map(|(obligors, _)| obligors), counts.map(|(_, defaults)| defaults)];
    let columns: Vec<usize> = match wanted {
        [] => (0..table.headers.len())
            .filter(|column| !own.contains(&Some(*column)) && !table.headers[*column].is_empty())
            .collect(),
        _ => wanted.iter().map(|name| table.require(&[name])).collect::<Result<_, _>>()?,
    };
    let mut series = Series {
        names: columns.iter().map(|column| table.headers[*column].clone()).collect(),
        ..Series::default()
    };
    let mut seen = HashSet::new();
    for row in &table.rows {
        let year = table.whole(row, year)? as i64;
        let found = match (counts, rate) {
            (Some((obligors, defaults)), _) => table
                .number(row, obligors)?
                .filter(|all| *all >= 1.0)
                .zip(table.number(row, defaults)?)
                .map(|(all, some)| (some / all, Some(all))),
            (None, rate) => {
                rate.map(|column| table.share(row, column)).transpose()?.flatten().map(|rate| (rate, None))
            }
        };
        if found.is_some_and(|(rate, _)| !(0.0..=1.0).contains(&rate)) {
            return Err(table.fault(
                row.line,
                "the default rate must be a fraction from 0 to 1 (2% is 0.02); for percent, put `%` in the header or the cells",
            ));
        } else if !seen.insert(year) {
            return Err(table.fault(row.line, format!("{year} is on an earlier line too")));
        }
        let values: Option<Vec<f64>> =
            columns.iter().map(|column| table.number(row, *column)).collect::<Result<_, _>>()?;
        if let Some((rate, obligors)) = found {
            series.rates.insert(year, DefaultRate { rate, obligors });
        }
        if let Some(values) = values {
            series.values.insert(year, values);
        }
    }
    Ok(series)
}
