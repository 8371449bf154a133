//! What `calibrate` reads: default counts, rating histories and economic series.

use std::path::Path;

use hashbrown::{HashMap, HashSet};
use indexmap::IndexMap;
use jiff::Timestamp;
use jiff::civil::Date;

use super::grades::{LETTER_GRADES, letter_grade, means_default, means_withdrawn};
use super::reader::TapeError;
use super::table::InputTable;
use super::{EventFile, TapeSettings};
use crate::analysis::calibrate::{History, RatingState, Series};
use crate::book::{BookView, Catalog, Status, UNDATED, day_of};
use crate::monitor::RecordContent;

/// By rating, each year's obligors and defaults. A table may also have a pair of columns for each rating, such as
/// `BBobligors` and `BBdefaults`.
pub fn read_counts(
    path: &Path,
    settings: &TapeSettings,
) -> Result<IndexMap<String, Vec<(u64, u64)>>, TapeError> {
    let table = InputTable::open(path, &["year", "rating", "obligors", "defaults"], settings)?;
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
    let (year, mut seen, mut grades) =
        (table.require(&["year"])?, HashSet::new(), IndexMap::<String, (String, Vec<_>)>::new());
    for (row, (name, obligors, defaults)) in
        table.rows.iter().flat_map(|row| pairs.iter().map(move |pair| (row, pair)))
    {
        let name = name.clone().map_or_else(
            || table.require(&["rating", "grade"]).map(|column| table.text(row, column).to_owned()),
            Ok,
        )?;
        let (year, counts) =
            (table.whole(row, year)?, (table.whole(row, *obligors)?, table.whole(row, *defaults)?));
        if name.is_empty() || counts.1 > counts.0 {
            return Err(table.fault(
                row.0,
                if name.is_empty() { "the rating is empty" } else { "there are more defaults than obligors" },
            ));
        } else if !seen.insert((name.to_uppercase(), year)) {
            return Err(table.fault(row.0, format!("{name} in {year} is on an earlier line too")));
        }
        grades.entry(name.to_uppercase()).or_insert((name, Vec::new())).1.push(counts);
    }
    Ok(grades.into_values().collect())
}

/// `year`, either `default_rate` or `obligors` and `defaults`, and the series: those `wanted`, or else all others.
pub fn read_series(path: &Path, wanted: &[String], settings: &TapeSettings) -> Result<Series, TapeError> {
    let table = InputTable::open(path, &["year", "default_rate", "obligors", "defaults"], settings)?;
    let (year, counts) =
        (table.require(&["year"])?, table.find(&["obligors"]).zip(table.find(&["defaults"])));
    let rate = if counts.is_some() {
        table.find(&["default_rate"])
    } else {
        Some(table.require(&["default_rate"])?)
    };
    let own = [Some(year), rate, counts.map(|both| both.0), counts.map(|both| both.1)];
    let columns: Vec<usize> = match wanted {
        [] => (0..table.headers.len())
            .filter(|column| !own.contains(&Some(*column)) && !table.headers[*column].is_empty())
            .collect(),
        _ => wanted.iter().map(|name| table.require(&[name])).collect::<Result<_, _>>()?,
    };
    let (mut series, mut seen) = (
        Series {
            names: columns.iter().map(|column| table.headers[*column].clone()).collect(),
            ..Series::default()
        },
        HashSet::new(),
    );
    for row in &table.rows {
        let year = table.whole(row, year)? as i64;
        let found = match (counts, rate) {
            (Some((obligors, defaults)), _) => table
                .number(row, obligors)?
                .filter(|all| *all >= 1.0)
                .zip(table.number(row, defaults)?)
                .map(|(all, some)| (some / all, Some(all))),
            (None, rate) => {
                rate.map(|column| table.number(row, column)).transpose()?.flatten().map(|rate| (rate, None))
            }
        };
        if found.is_some_and(|(rate, _)| !(0.0..=1.0).contains(&rate)) {
            return Err(table.fault(
                row.0,
                "the default rate must be a fraction from 0 to 1 (2% is 0.02, or write `2%`)",
            ));
        } else if !seen.insert(year) {
            return Err(table.fault(row.0, format!("{year} is on an earlier line too")));
        }
        let values: Option<Vec<f64>> =
            columns.iter().map(|column| table.number(row, *column)).collect::<Result<_, _>>()?;
        series.rates.extend(found.map(|found| (year, found)));
        series.values.extend(values.map(|values| (year, values)));
    }
    Ok(series)
}

/// The config's ratings, or without any the agencies' letter grades.
pub fn rating_scale(catalog: Option<&Catalog>) -> Vec<String> {
    let own = catalog
        .filter(|catalog| !catalog.ratings.is_empty())
        .map(|catalog| catalog.ratings.iter().map(|rating| rating.name.clone()).collect());
    own.unwrap_or_else(|| LETTER_GRADES.iter().map(|grade| grade.0.into()).collect())
}

fn grade(history: &mut History, catalog: Option<&Catalog>, rating: &str) -> Result<RatingState, String> {
    let place = |name: &str| history.ratings.iter().position(|known| known.eq_ignore_ascii_case(name));
    let folded = || {
        catalog
            .and_then(|catalog| catalog.rating(rating))
            .map(usize::from)
            .or_else(|| place(LETTER_GRADES[letter_grade(rating)?].0))
    };
    match (place(rating), folded()) {
        (Some(own), _) => Ok(RatingState::Rated(own)),
        (None, Some(other)) => {
            history.treatment.notched += 1;
            Ok(RatingState::Rated(other))
        }
        _ if means_default(rating) => Ok(RatingState::Default),
        _ if means_withdrawn(rating) => Ok(RatingState::Withdrawn),
        _ => Err(format!(
            "the rating {rating:?} is not known; list your scale in the config's [ratings] or [rating_aliases]"
        )),
    }
}

pub fn day_number(date: Date) -> i32 {
    (date.duration_since(Date::constant(1970, 1, 1)).as_hours() / 24) as i32
}

/// A table of `obligor`, `date` and `rating`.
pub fn read_ratings(
    path: &Path,
    catalog: Option<&Catalog>,
    settings: &TapeSettings,
) -> Result<History, TapeError> {
    let (table, mut history) = (
        InputTable::open(path, &["obligor", "date", "rating"], settings)?,
        History::new(rating_scale(catalog)),
    );
    let (obligor, date, rating) =
        (table.require(&["obligor", "id"])?, table.require(&["date"])?, table.require(&["rating"])?);
    for row in &table.rows {
        let grade = grade(&mut history, catalog, table.text(row, rating))
            .map_err(|fault| table.fault(row.0, fault))?;
        let id = Some(table.text(row, obligor))
            .filter(|id| !id.is_empty())
            .ok_or_else(|| table.fault(row.0, "the obligor is empty"))?;
        history.push(id, day_number(table.date(row, date)?), grade);
    }
    Ok(history)
}

/// The ratings that events state. `book` gives those at the first event's time. Only a cure ends a default.
pub fn read_events(
    path: &Path,
    book: Option<&BookView>,
    catalog: Option<&Catalog>,
    now: Timestamp,
) -> Result<History, TapeError> {
    let name = path.display().to_string();
    let unreadable = |error| TapeError::new(&name, None, error);
    let (mut file, mut events) = (EventFile::open(path).map_err(unreadable)?, Vec::new());
    while let Some(records) =
        Some(file.read(8192, now).map_err(unreadable)?).filter(|records| !records.is_empty())
    {
        for record in records {
            let line = Some(record.origin.offset as u64);
            match record.content {
                RecordContent::Event(event) => {
                    events.extend(event.obligor.map(|facts| (event.stamp, facts, line)))
                }
                RecordContent::Invalid(rejected) => {
                    return Err(TapeError::new(&name, line, rejected.rejection));
                }
                RecordContent::Command(_) | RecordContent::LoadMarker(_) => {}
            }
        }
    }
    events.sort_by(|a, b| a.0.cmp(&b.0));
    events.dedup_by(|a, b| (&a.0, &a.1) == (&b.0, &b.1));
    let first = events.iter().map(|event| event.0.time()).find(|time| *time != UNDATED).map_or(0, day_of);
    // By obligor: its last rating, and whether it is in default.
    let (mut history, mut states) = (History::new(rating_scale(catalog)), HashMap::new());
    for (book, (position, obligor)) in
        book.into_iter().flat_map(|book| book.positions.iter().zip(0..).map(move |entry| (book, entry)))
    {
        let state = (
            position.grade.map(|grade| RatingState::Rated(grade.into())),
            position.status == Status::Defaulted,
        );
        state
            .0
            .filter(|_| !state.1)
            .into_iter()
            .for_each(|grade| history.push(&book.obligors.name(obligor), first - 1, grade));
        states.insert(book.obligors.name(obligor), state);
    }
    for (stamp, facts, line) in events {
        let rating = facts
            .grade
            .and_then(|grade| grade.rating)
            .map(|rating| grade(&mut history, catalog, &rating))
            .transpose();
        let state = states.entry(facts.id.clone()).or_insert((None, false));
        let shown =
            |state: &(Option<RatingState>, bool)| if state.1 { Some(RatingState::Default) } else { state.0 };
        let before = shown(state);
        *state = (
            rating.map_err(|fault| TapeError::new(&name, line, fault))?.or(state.0),
            facts.defaulted.unwrap_or(state.1),
        );
        shown(state)
            .filter(|grade| Some(*grade) != before)
            .into_iter()
            .for_each(|grade| history.push(&facts.id, day_of(stamp.time()).max(first - 1), grade));
    }
    Ok(history)
}
