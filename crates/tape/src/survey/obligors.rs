//! Whether the rows of one obligor agree. Where they do not, its loans default one by one, or a column is not what it seems.

use hashbrown::HashMap;
use indexmap::IndexSet;
use tailwatch_risk::portfolio::are_alike;

use super::draft::Draft;
use super::names::{OTHER_SEGMENT, retail_correlation};
use crate::error::{TapeError, option};
use crate::field::Field;
use crate::scale::is_among;
use crate::status::{
    DEFAULT_AFTER_DAYS, LoanStatus, days_late, is_impaired_stage, is_marked_defaulted, usual_status,
};
use crate::table::InputRow;

/// Below this share of an obligor's further rows, disagreements are slips. Those are listed when the tape is read.
const SLIPS: f64 = 0.05;

struct Disagreement<'a> {
    field: Field,
    rows: [&'a InputRow; 2],
}

/// Each row of an obligor that has an earlier one, with that earlier row.
fn further_rows<'a>(draft: &'a Draft, is_counted: impl Fn(&InputRow) -> bool) -> Vec<[&'a InputRow; 2]> {
    let mut firsts = HashMap::with_capacity(draft.table.rows.len());
    let pair = |row: &'a InputRow| {
        let first = *firsts.entry(draft.cell(row, Field::Obligor)?).or_insert(row);
        (first.line != row.line).then_some([first, row])
    };
    draft.table.rows.iter().filter(|row| is_counted(row)).filter_map(pair).collect()
}

fn disagreements<'a>(draft: &Draft, pairs: &[[&'a InputRow; 2]], fields: &[Field]) -> Vec<Disagreement<'a>> {
    let differs = |rows: &[&InputRow; 2], field: Field| match rows.map(|row| draft.cell(row, field)) {
        [Some(one), Some(other)] if field == Field::Pd => {
            one != other && draft.number(one) != draft.number(other)
        }
        [Some(one), Some(other)] => !are_alike(one, other),
        _ => false,
    };
    let disagreement = |rows: &[&'a InputRow; 2]| {
        Some(Disagreement { field: *fields.iter().find(|field| differs(rows, **field))?, rows: *rows })
    };
    pairs.iter().filter_map(disagreement).collect()
}

fn segment<'a>(draft: &Draft, row: &'a InputRow) -> &'a str {
    draft.cell(row, Field::Segment).unwrap_or(OTHER_SEGMENT)
}

/// As far as its cells are understood without the config.
fn looks_defaulted(draft: &Draft, row: &InputRow) -> bool {
    let says = |field: Field, test: &dyn Fn(&str) -> Option<bool>| {
        draft.cell(row, field).and_then(test) == Some(true)
    };
    says(Field::Status, &|cell| usual_status(cell).map(|usual| usual.status == LoanStatus::Defaulted))
        || says(Field::Stage, &is_impaired_stage)
        || says(Field::Defaulted, &is_marked_defaulted)
        || says(Field::DaysPastDue, &|cell| days_late(cell).map(|days| days > f64::from(DEFAULT_AFTER_DAYS)))
}

/// The first of too many disagreements, in words.
fn doubt(
    draft: &Draft,
    found: &[Disagreement],
    pairs: usize,
    remedy: impl Fn(Field) -> String,
) -> Result<(), TapeError> {
    let Some(Disagreement { field, rows: [first, row] }) =
        found.first().filter(|_| found.len() as f64 > SLIPS * pairs as f64)
    else {
        return Ok(());
    };
    let cell = |row, field| draft.cell(row, field).unwrap_or_default();
    let message = format!(
        "obligor {:?} has {field} {:?} here and {:?} on line {}; {}",
        cell(row, Field::Obligor),
        cell(row, *field),
        cell(first, *field),
        first.line,
        remedy(*field)
    );
    Err(draft.table.fault(row.line, message))
}

/// Those that are given, or else the retail segments in which a customer's loans differ.
pub fn segments_by_facility(draft: &Draft) -> Result<Vec<String>, TapeError> {
    let is_shared = draft.places.of(Field::Obligor) == draft.places.of(Field::Loan);
    let pairs = if is_shared { Vec::new() } else { further_rows(draft, |_| true) };
    let is_given = |field: Field| draft.given.book.columns.contains_key(&field);
    let of_customer: Vec<Field> =
        [Field::Group, Field::Country].into_iter().filter(|field| !is_given(*field)).collect();
    doubt(draft, &disagreements(draft, &pairs, &of_customer), pairs.len(), |field| {
        let as_obligor = draft
            .places
            .of(field)
            .map(|column| draft.column_option(Field::Obligor, column))
            .unwrap_or_default();
        format!(
            "give {as_obligor} if each {field} is one obligor, another column that tells obligors apart, or --column {field}= to leave the {field} unread"
        )
    })?;
    if let Some(given) = &draft.given.by_facility {
        return Ok(given.clone());
    }

    let of_credit = [Field::Segment, Field::Rating, Field::Pd];
    let segments_of = |found: &[Disagreement]| -> IndexSet<String> {
        found
            .iter()
            .flat_map(|disagreement| disagreement.rows)
            .map(|row| segment(draft, row).to_owned())
            .collect()
    };
    let mut found = disagreements(draft, &pairs, &of_credit);
    let is_retail_pair =
        |rows: &&[&InputRow; 2]| rows.iter().all(|row| retail_correlation(segment(draft, row)).is_some());
    let default_apart = pairs
        .iter()
        .filter(is_retail_pair)
        .filter(|[one, other]| looks_defaulted(draft, one) != looks_defaulted(draft, other));
    found.extend(default_apart.map(|rows| Disagreement { field: Field::Status, rows: *rows }));
    if found.is_empty() {
        return Ok(Vec::new());
    }
    let is_new_retail =
        |name: &String| retail_correlation(name).is_some() && !is_among(name, &draft.given.segments);
    let retail: Vec<String> = segments_of(&found).into_iter().filter(is_new_retail).collect();
    let others = further_rows(draft, |row| !is_among(segment(draft, row), &retail));
    let left = disagreements(draft, &others, &of_credit);
    // A config that has its segments has said which are by facility.
    if draft.given.segments.is_empty() {
        let all: Vec<String> = retail.iter().cloned().chain(segments_of(&left)).collect();
        doubt(draft, &left, others.len(), |field| {
            let by_facility = option(
                "by-facility",
                if all.iter().any(|name| name.contains(',')) || all.len() > 8 {
                    "all".into()
                } else {
                    all.join(",")
                }
                .as_str(),
            );
            format!(
                "give {by_facility} if loans default one by one, as in retail; --column {field}= to leave the {field} unread; or --by-facility '' to have such rows refused"
            )
        })?;
    }
    Ok(retail)
}
