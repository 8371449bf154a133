//! What `calibrate` reads: default counts, rating histories and economic series.

use std::path::Path;

use hashbrown::{HashMap, HashSet};
use indexmap::IndexMap;
use jiff::Timestamp;
use jiff::civil::Date;
use tailwatch_monitor::book::{ObligorFacts, Stamp, UNDATED};
use tailwatch_monitor::machine::RecordContent;
use tailwatch_risk::portfolio::{BookView, Catalog, Status, day_of};
use tailwatch_studies::calibrate::{DefaultRate, History, RatingState, Series, YearCount};

use crate::events::EventFile;
use crate::grades::{LETTER_GRADES, letter_grade, means_default, means_withdrawn};
use crate::reader::TapeError;
use crate::settings::TapeSettings;
use crate::table::InputTable;

/// By rating, each year's obligors and defaults. A table may also have a pair of columns for each rating, such as
/// `BBobligors` and `BBdefaults`.
pub fn read_counts(
    path: &Path,
    settings: &TapeSettings,
) -> Result<IndexMap<String, Vec<YearCount>>, TapeError> {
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
        let year = table.whole(row, year)?;
        let count =
            YearCount { obligors: table.whole(row, *obligors)?, defaults: table.whole(row, *defaults)? };
        if name.is_empty() || count.defaults > count.obligors {
            return Err(table.fault(
                row.line,
                if name.is_empty() { "the rating is empty" } else { "there are more defaults than obligors" },
            ));
        } else if !seen.insert((name.to_uppercase(), year)) {
            return Err(table.fault(row.line, format!("{name} in {year} is on an earlier line too")));
        }
        let (_, years) = grades.entry(name.to_uppercase()).or_insert((name, Vec::new()));
        years.push(count);
    }
    Ok(grades.into_values().collect())
}

/// `year`, either `default_rate` or `obligors` and `defaults`, and the series: those `wanted`, or else all others.
pub fn read_series(path: &Path, wanted: &[String], settings: &TapeSettings) -> Result<Series, TapeError> {
    let table = InputTable::open(path, &["year", "default_rate", "obligors", "defaults"], settings)?;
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
                rate.map(|column| table.number(row, column)).transpose()?.flatten().map(|rate| (rate, None))
            }
        };
        if found.is_some_and(|(rate, _)| !(0.0..=1.0).contains(&rate)) {
            return Err(table.fault(
                row.line,
                "the default rate must be a fraction from 0 to 1 (2% is 0.02, or write `2%`)",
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

/// The config's ratings, or without any the agencies' letter grades.
pub fn rating_scale(catalog: Option<&Catalog>) -> Vec<String> {
    let own = catalog
        .filter(|catalog| !catalog.ratings.is_empty())
        .map(|catalog| catalog.ratings.iter().map(|rating| rating.name.clone()).collect());
    own.unwrap_or_else(|| LETTER_GRADES.iter().map(|grade| grade.name.into()).collect())
}

fn grade(history: &mut History, catalog: Option<&Catalog>, rating: &str) -> Result<RatingState, String> {
    let place = |name: &str| history.ratings.iter().position(|known| known.eq_ignore_ascii_case(name));
    let folded = || {
        catalog
            .and_then(|catalog| catalog.rating(rating))
            .map(usize::from)
            .or_else(|| place(LETTER_GRADES[letter_grade(rating)?].name))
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
    let table = InputTable::open(path, &["obligor", "date", "rating"], settings)?;
    let mut history = History::new(rating_scale(catalog));
    let obligor = table.require(&["obligor", "id"])?;
    let date = table.require(&["date"])?;
    let rating = table.require(&["rating"])?;
    for row in &table.rows {
        let grade = grade(&mut history, catalog, table.text(row, rating))
            .map_err(|fault| table.fault(row.line, fault))?;
        let id = Some(table.text(row, obligor))
            .filter(|id| !id.is_empty())
            .ok_or_else(|| table.fault(row.line, "the obligor is empty"))?;
        history.push(id, day_number(table.date(row, date)?), grade);
    }
    Ok(history)
}

/// What one line of a file of events says of an obligor.
struct ObligorEvent {
    stamp: Stamp,
    facts: ObligorFacts,
    line: Option<u64>,
}

#[derive(Default)]
struct RatingSoFar {
    /// The last one, which comes back after a cure.
    rating: Option<RatingState>,
    is_in_default: bool,
}

impl RatingSoFar {
    fn shown(&self) -> Option<RatingState> {
        if self.is_in_default { Some(RatingState::Default) } else { self.rating }
    }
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
    let mut file = EventFile::open(path).map_err(unreadable)?;
    let mut events = Vec::new();
    while let Some(records) =
        Some(file.read(8192, now).map_err(unreadable)?).filter(|records| !records.is_empty())
    {
        for record in records {
            let line = Some(record.origin.offset as u64);
            match record.content {
                RecordContent::Event(event) => {
                    if let Some(facts) = event.obligor {
                        events.push(ObligorEvent { stamp: event.stamp, facts, line });
                    }
                }
                RecordContent::Invalid(invalid) => {
                    return Err(TapeError::new(&name, line, invalid.rejected.rejection));
                }
                RecordContent::Command(_) | RecordContent::LoadMarker(_) => {}
            }
        }
    }
    events.sort_by(|a, b| a.stamp.cmp(&b.stamp));
    events.dedup_by(|a, b| a.stamp == b.stamp && a.facts == b.facts);
    let first = events.iter().map(|event| event.stamp.time()).find(|time| *time != UNDATED).map_or(0, day_of);

    let mut history = History::new(rating_scale(catalog));
    let mut states: HashMap<_, RatingSoFar> = HashMap::new();
    if let Some(book) = book {
        for (position, obligor) in book.positions.iter().zip(0..) {
            let state = RatingSoFar {
                rating: position.grade.map(|grade| RatingState::Rated(grade.into())),
                is_in_default: position.status == Status::Defaulted,
            };
            if let Some(rating) = state.rating
                && !state.is_in_default
            {
                history.push(&book.obligors.name(obligor), first - 1, rating);
            }
            states.insert(book.obligors.name(obligor), state);
        }
    }
    for ObligorEvent { stamp, facts, line } in events {
        let state = states.entry(facts.id.clone()).or_default();
        let before = state.shown();
        if let Some(rating) = facts.grade.and_then(|grade| grade.rating) {
            state.rating = Some(
                grade(&mut history, catalog, &rating).map_err(|fault| TapeError::new(&name, line, fault))?,
            );
        }
        if let Some(defaulted) = facts.defaulted {
            state.is_in_default = defaulted;
        }
        if let Some(grade) = state.shown()
            && Some(grade) != before
        {
            history.push(&facts.id, day_of(stamp.time()).max(first - 1), grade);
        }
    }
    Ok(history)
}
