//! Which column is which field, by its header and then by its values.

use hashbrown::HashSet;
use iso_currency::Currency;
use tailwatch_risk::portfolio::are_alike;

use super::draft::{Draft, Reason, assumed, shown};
use super::ids::repeated;
use super::protection::doubt_about_collateral;
use crate::cells::{self, DateOrder, Decimal};
use crate::error::TapeError;
use crate::field::{ColumnKind, Field};
use crate::grades::letter_grade;
use crate::headers::{Fit, RANK_AMOUNT, RANK_BALANCE, RANK_EAD, RANK_EXPOSURE, RANK_ORIGINAL, fit};
use crate::layout::plain;
use crate::scale::are_supervisory_classes;
use crate::status::{LoanStatus, days_late, is_impaired_stage, is_marked_defaulted, usual_status};
use crate::table::InputRow;
use crate::totals::{RowKind, RowSorter};
use crate::words::Words;

/// A column fits if this share of its cells do. The others are listed as bad rows when the tape is read.
const FITTING_SHARE: f64 = 0.8;
/// Two columns of numbers are the same reading if they differ by less than this share.
const IMMATERIAL: f64 = 0.005;

#[derive(Debug, Clone, Copy)]
struct Candidate {
    fit: Fit,
    column: usize,
}

/// The rows of totals must be out of the way before any other column is judged, and these columns tell them.
pub fn choose_ids_and_exposure(draft: &mut Draft) -> Result<(), TapeError> {
    for field in Field::ALL {
        let by_name = draft
            .given
            .book
            .header(field)
            .filter(|_| draft.given.reads_by_name && !field.is_lenient() && is_open(draft, field));
        if let Some(column) =
            draft.table.given(field.name()).or_else(|| draft.table.header.column(by_name?).ok()?)
        {
            draft.read_as(field, column, shown("as given"));
        }
    }
    for field in [Field::Loan, Field::Obligor, Field::Exposure] {
        choose(draft, field)?;
    }
    if !draft.places.has(Field::Exposure) && !draft.given.book.defaults.contains_key(&Field::Exposure) {
        return Err(draft.table.lacks("exposure"));
    }
    let exposures = draft.table.rows.iter().filter_map(|row| draft.cell(row, Field::Exposure));
    let decimal =
        draft.table.decimal.or_else(|| exposures.into_iter().take(10_000).find_map(cells::decimal_shown));
    let mut sorter =
        RowSorter::new(&draft.table.header.cells, draft.places, decimal.or(Some(Decimal::Point)));
    let mut passed_over = 0;
    let titles = &mut draft.titles;
    let headers = &mut draft.words;
    draft.table.rows.retain(|row| {
        let kind = sorter.sort(&row.cells, row.line);
        match kind {
            RowKind::Note => titles.push(row.cells.iter().collect()),
            RowKind::Units => {
                for ((words, header), unit) in headers.iter_mut().zip(&draft.table.headers).zip(&row.cells) {
                    *words = Words::of(&format!("{header} {unit}"));
                }
            }
            RowKind::Loan | RowKind::Totals => {}
        }
        passed_over += usize::from(kind != RowKind::Loan);
        kind == RowKind::Loan
    });
    if passed_over > 0 {
        draft.notes.push(format!("{passed_over} rows are totals or notes, and are passed over"));
    }
    Ok(())
}

pub fn choose_others(draft: &mut Draft) -> Result<(), TapeError> {
    for field in Field::ALL.into_iter().filter(|field| *field > Field::Exposure) {
        choose(draft, field)?;
    }
    Ok(())
}

/// Whether the field may get a column that the user has not named.
fn is_open(draft: &Draft, field: Field) -> bool {
    let book = &draft.given.book;
    let is_refused = draft.given.without.iter().any(|name| name == field.name());
    !(is_refused
        || book.only_listed_columns
        || draft.places.has(field)
        || (field == Field::Loan && book.row_ids))
}

fn choose(draft: &mut Draft, field: Field) -> Result<(), TapeError> {
    if field == Field::OtherStatus && !draft.places.has(Field::Status) {
        return Ok(());
    }
    let mut candidates = Vec::new();
    for column in (0..draft.words.len()).filter(|column| !draft.places.is_read(*column)).collect::<Vec<_>>() {
        let Some(fit) = fit(&draft.words[column], field).or_else(|| fit_by_values(draft, field, column))
        else {
            continue;
        };
        let is_listed =
            draft.given.book.unread.keys().any(|header| plain(header) == plain(draft.header(column)));
        if draft.given.book.only_listed_columns
            && !is_listed
            && !draft.places.has(field)
            && !fit.is_loose
            && fit.rank <= RANK_BALANCE
        {
            draft.leave(
                column,
                assumed(format!(
                    "the config does not read it; to read it, give {}",
                    draft.column_option(field, column)
                )),
            );
        } else if is_listed || !is_open(draft, field) {
            draft.leave(
                column,
                shown(format!("it could be the {field}, but the config or an option says otherwise")),
            );
        } else if let Some(reason) = misfit(draft, field, column, fit) {
            draft.leave(column, reason);
        } else {
            let is_loose = fit.is_loose
                || (field == Field::Exposure
                    && fit.rank == RANK_BALANCE
                    && is_above_amount_lent(draft, column));
            candidates.push(Candidate { fit: Fit { is_loose, ..fit }, column });
        }
    }
    // Among equals, an amount in one named currency needs no exchange rates, and letters show their order better than numbers.
    candidates.sort_by_key(|Candidate { fit, column }| {
        let header = &draft.words[*column];
        (
            fit.is_loose,
            fit.rank,
            header.currency.is_none(),
            field == Field::Rating && (header.has("numeric") || header.has("id")),
        )
    });
    if field == Field::Loan
        && let Some(unique) =
            candidates.iter().position(|candidate| repeated(draft, candidate.column).is_none())
    {
        // An account can have several loans, but a row's own number is no loan id.
        if candidates[unique].fit.rank == candidates[0].fit.rank {
            candidates.swap(0, unique);
        }
    }
    let Some((best, others)) = candidates.split_first() else { return Ok(()) };
    if let Some(reason) = why_not_needed(draft, field, *best) {
        for candidate in &candidates {
            draft.leave(candidate.column, reason.clone());
        }
        return Ok(());
    }
    let rivals: Vec<&Candidate> =
        others.iter().filter(|other| is_rival(draft, field, *best, **other)).collect();
    if !rivals.is_empty()
        && matches!(
            field,
            Field::Exposure
                | Field::Lgd
                | Field::Pd
                | Field::Rating
                | Field::Undrawn
                | Field::Ccf
                | Field::Currency
        )
    {
        draft.table.header.column(draft.header(best.column)).map_err(|fault| draft.doubt(fault))?;
        let options: Vec<String> = [best]
            .into_iter()
            .chain(rivals)
            .map(|candidate| draft.column_option(field, candidate.column))
            .collect();
        return Err(draft.doubt(format!(
            "several columns could be the {field}, and they differ; give {}",
            options.join(" or ")
        )));
    }
    if !rivals.is_empty() && field.is_lenient() {
        for Candidate { column, .. } in &candidates {
            let option = draft.column_option(field, *column);
            draft.leave(
                *column,
                assumed(format!("another column could be the {field} too; to read this one, give {option}")),
            );
        }
        return Ok(());
    }
    let reason = reason_for(draft, field, *best, !rivals.is_empty());
    draft.read_as(field, best.column, reason);
    for other in others {
        let reason = format!("{:?} is read as the {field}", draft.header(best.column));
        // Each of these could mark a default that the other does not.
        let could_add = (field >= Field::OtherStatus || holds_supervisory_classes(draft, other.column))
            && differ(draft, best.column, other.column);
        draft.leave(other.column, if could_add { assumed(reason) } else { shown(reason) });
    }
    Ok(())
}

/// A balance that is often far above what was lent is not this loan's. It may be all the borrower's debt.
fn is_above_amount_lent(draft: &Draft, balance: usize) -> bool {
    let is_lent = |column: &usize| {
        let header = &draft.words[*column];
        fit(header, Field::Exposure).is_some_and(|fit| {
            !fit.is_loose && (fit.rank == RANK_ORIGINAL || (fit.rank == RANK_AMOUNT && header.has("loan")))
        })
    };
    (0..draft.words.len()).find(is_lent).is_some_and(|lent| {
        let number = |row: &InputRow, column| draft.number(draft.table.text(row, column));
        let is_above = |row: &&InputRow| {
            number(row, balance).zip(number(row, lent)).is_some_and(|(balance, lent)| balance > 1.5 * lent)
        };
        4 * draft.sampled_rows().filter(is_above).count() > draft.sampled_rows().count()
    })
}

/// Some values say what they are under any header.
fn fit_by_values(draft: &Draft, field: Field, column: usize) -> Option<Fit> {
    const BY_VALUES: Fit = Fit { rank: 9, is_loose: true };
    if field == Field::Rating {
        return holds_supervisory_classes(draft, column).then_some(BY_VALUES);
    }
    if !matches!(field, Field::Currency | Field::Status | Field::OtherStatus)
        || !draft.words[column].words.iter().all(|word| {
            !["collateral", "guarantee", "reporting", "base", "previous", "prior"].contains(&word.as_str())
        })
    {
        return None;
    }
    let sample: HashSet<&str> = draft.sample(column).into_iter().collect();
    let fits = match field {
        Field::Currency => {
            !sample.is_empty() && sample.iter().all(|cell| Currency::from_code(cell).is_some())
        }
        _ => {
            let statuses: Option<HashSet<_>> = sample
                .iter()
                .map(|cell| {
                    usual_status(cell)
                        .filter(|usual| usual.is_sure || usual.status == LoanStatus::Performing)
                        .map(|usual| usual.status as u8)
                })
                .collect();
            statuses.is_some_and(|statuses| {
                statuses.len() > 1 && statuses.contains(&(LoanStatus::Performing as u8))
            })
        }
    };
    fits.then_some(BY_VALUES)
}

fn holds_supervisory_classes(draft: &Draft, column: usize) -> bool {
    let values: HashSet<&str> = draft.sample(column).into_iter().collect();
    values.len() <= 20 && are_supervisory_classes(&values.into_iter().map(String::from).collect::<Vec<_>>())
}

/// Why a column's values do not go with its header, if they do not.
fn misfit(draft: &Draft, field: Field, column: usize, fit: Fit) -> Option<Reason> {
    let sample = draft.sample(column);
    if sample.is_empty() {
        // A tape of headers alone still says which column is which.
        return (!draft.table.rows.is_empty()).then(|| shown("it is empty"));
    }
    let most_are = |test: &dyn Fn(&str) -> bool| {
        // One odd cell can be a total's label, or a slip.
        let fitting = sample.iter().filter(|cell| test(cell)).count();
        fitting > 0 && (fitting + 1 >= sample.len() || fitting as f64 >= FITTING_SHARE * sample.len() as f64)
    };
    let is_number = |cell: &str| draft.number(cells::split_unit(cell, field.kind()).0).is_some();
    let distinct = sample.iter().collect::<HashSet<_>>().len();
    let (fits, wanted) = match field {
        Field::Loan => {
            // A few words that repeat, such as `yes` or `Term loan`, are a kind of loan. Ids that repeat are a doubt.
            let are_kinds = (distinct as f64) < FITTING_SHARE * sample.len() as f64
                && !most_are(&|cell| cell.contains(|c: char| c.is_ascii_digit()));
            (draft.words[column].has("id") || !(are_kinds || is_only_amount(draft, column)), "ids")
        }
        Field::Guarantor => (!sample.iter().all(|cell| cells::flag(cell).is_some()), "names"),
        Field::Collateral if sample.iter().all(|cell| cells::flag(cell).is_some()) => (false, "amounts"),
        Field::Obligor => (!most_are(&|cell| cells::flag(cell).is_some() && !is_number(cell)), "names"),
        Field::Segment if holds_supervisory_classes(draft, column) => (false, "sectors"),
        Field::Segment | Field::Currency | Field::CollateralType => {
            (draft.names_in(column, field).is_some(), "a few names")
        }
        Field::Rating => {
            (draft.names_in(column, field).is_some_and(|names| names.len() <= 100), "a few grades")
        }
        Field::Multinational => (most_are(&|cell| cells::flag(cell).is_some()), "yes or no"),
        Field::DaysPastDue => (most_are(&|cell| days_late(cell).is_some()), "days"),
        Field::Status | Field::OtherStatus if fit.is_loose || field == Field::OtherStatus => {
            (most_are(&|cell| usual_status(cell).is_some()), "known statuses")
        }
        Field::Stage => (most_are(&|cell| is_impaired_stage(cell).is_some()), "stages 1 to 3"),
        Field::Defaulted => (most_are(&|cell| is_marked_defaulted(cell).is_some()), "yes, no or dates"),
        Field::Recovery => (
            sample.iter().all(|cell| draft.number(cell).is_none_or(|number| number <= 100.0))
                && most_are(&is_number),
            "rates",
        ),
        // With words that it does not know, a header needs the values to speak for it.
        Field::Pd | Field::Lgd | Field::Ccf if fit.is_loose => (
            most_are(&|cell| draft.number(cell).is_some_and(|number| (0.0..=100.0).contains(&number))),
            "shares",
        ),
        _ => match field.kind() {
            ColumnKind::Text => (true, ""),
            ColumnKind::Amount => {
                (most_are(&|cell| !cell.contains('%') && draft.number(cell).is_some()), "amounts")
            }
            ColumnKind::Fraction | ColumnKind::Count => (most_are(&is_number), "numbers"),
            ColumnKind::Date => (
                sample.iter().all(|cell| cells::could_be_date(cell)),
                "dates with a day and a four-digit year",
            ),
            ColumnKind::Term => (
                most_are(&cells::could_be_date) || most_are(&is_number),
                "terms, or dates with a day and a four-digit year",
            ),
        },
    };
    let reason = format!("its header suggests the {field}, but its values are not {wanted}");
    // Leaving such a column out can change the figures, unless it was never more than an id.
    (!fits).then(|| {
        if (fit.is_loose && field != Field::Status) || field <= Field::Obligor || field == Field::Start {
            shown(reason)
        } else {
            assumed(reason)
        }
    })
}

/// A column of numbers that is headed `loan`, on a tape that has no other amount, is the loan's size.
fn is_only_amount(draft: &Draft, column: usize) -> bool {
    let could_be_exposure = |other: &usize| fit(&draft.words[*other], Field::Exposure).is_some();
    !draft.places.has(Field::Exposure) && (0..draft.words.len()).filter(could_be_exposure).eq([column])
}

/// Why a field is better left without a column, given those that are read already.
fn why_not_needed(draft: &Draft, field: Field, best: Candidate) -> Option<Reason> {
    let has = |field: Field| draft.places.has(field);
    let exposure = draft.places.of(Field::Exposure);
    let to_count_it = |field: Field| format!("to count it, give {}", draft.column_option(field, best.column));
    match field {
        Field::Undrawn | Field::Limit | Field::Ccf if holds_undrawn(draft) => {
            Some(shown("the exposure has the undrawn part in it already"))
        }
        Field::Undrawn if has(Field::Limit) => Some(shown("the limit gives the undrawn part")),
        Field::Undrawn if best.fit.rank > 0 => {
            Some(assumed(format!("it may never be lent; {}", to_count_it(field))))
        }
        Field::Limit if has(Field::Undrawn) => Some(shown("the undrawn part is read")),
        Field::Limit if !has(Field::Ccf) => {
            Some(assumed(format!("the tape has no CCF for its unused part; {}", to_count_it(field))))
        }
        Field::DaysPastDue if best.fit.rank > 0 && ![Field::Status, Field::Stage].into_iter().any(has) => {
            Some(assumed(format!(
                "it is about arrears, but does not say that it counts days; if it does, give {}",
                draft.column_option(field, best.column)
            )))
        }
        Field::DaysPastDue if best.fit.rank > 0 => Some(shown("it does not say that it counts days")),
        Field::Lgd if has(Field::Recovery) => Some(shown("the recovery rate gives the LGD")),
        Field::Recovery if has(Field::Lgd) => Some(shown("the LGD is read")),
        Field::Currency => {
            let header = &draft.words[exposure?];
            if header.currency.is_none() && header.has("converted") {
                return Some(assumed("the exposure's header suggests that it is converted already"));
            }
            let named = header.currency?;
            Some(shown(format!("the exposure's header says that it is in {named}")))
        }
        Field::Start => {
            let is_whole_term = draft.places.of(Field::Maturity).is_some_and(|column| {
                fit(&draft.words[column], Field::Maturity).is_some_and(|fit| fit.rank > 0)
                    && draft
                        .sample(column)
                        .iter()
                        .all(|cell| cells::date(cell, Some(DateOrder::DayFirst)).is_err())
            });
            (!is_whole_term).then(|| shown("no term runs from it"))
        }
        Field::Collateral => doubt_about_collateral(draft, best.column)
            .map(|doubt| assumed(format!("{doubt}; {}", to_count_it(field)))),
        _ => {
            let lacking = field.depends_on().filter(|other| !has(*other))?;
            Some(assumed(format!("it says nothing without a column for the {lacking}")))
        }
    }
}

/// An EAD does by its meaning, and so does an `exposure` that stands beside the drawn balance and is above it.
fn holds_undrawn(draft: &Draft) -> bool {
    let Some(exposure) = draft.places.of(Field::Exposure) else { return false };
    let rank = |column: usize| fit(&draft.words[column], Field::Exposure).map(|fit| fit.rank);
    rank(exposure) == Some(RANK_EAD)
        || (rank(exposure) == Some(RANK_EXPOSURE)
            && (0..draft.words.len())
                .any(|drawn| rank(drawn) == Some(RANK_BALANCE) && adds_undrawn(draft, exposure, drawn)))
}

/// Whether each row's exposure lies between its drawn balance and that with the undrawn part, and some are above the first.
fn adds_undrawn(draft: &Draft, exposure: usize, drawn: usize) -> bool {
    let Some(undrawn) =
        (0..draft.words.len()).find(|column| fit(&draft.words[*column], Field::Undrawn).is_some())
    else {
        return false;
    };
    differ(draft, exposure, drawn)
        && draft.sampled_rows().all(|row| {
            let [exposure, drawn, undrawn] = [exposure, drawn, undrawn]
                .map(|column| draft.number(draft.table.text(row, column)).unwrap_or(0.0));
            (drawn * (1.0 - IMMATERIAL)..=(drawn + undrawn) * (1.0 + IMMATERIAL)).contains(&exposure)
        })
}

/// Whether `other` has as good a claim as `best`, and would give other figures.
fn is_rival(draft: &Draft, field: Field, best: Candidate, other: Candidate) -> bool {
    let is_as_good = match field {
        Field::Exposure if best.fit.is_loose || other.fit.rank < best.fit.rank.min(RANK_AMOUNT) => true,
        Field::Exposure if other.fit.is_loose => false,
        Field::Exposure if (best.fit.rank, other.fit.rank) == (RANK_EXPOSURE, RANK_BALANCE) => {
            !adds_undrawn(draft, best.column, other.column)
        }
        Field::Exposure => {
            let is_converted = draft.words[best.column].currency.is_some()
                && draft.words[other.column].currency.is_none()
                && draft.words[best.column].words == draft.words[other.column].words;
            best.fit == other.fit && !is_converted
        }
        Field::Loan | Field::Obligor => false,
        Field::Rating if is_renaming(draft, best.column, other.column) => false,
        _ => best.fit == other.fit,
    };
    is_as_good && differ(draft, best.column, other.column)
}

/// Whether a column that is headed as numeric only numbers the other's values.
fn is_renaming(draft: &Draft, one: usize, numbers: usize) -> bool {
    let pairs: HashSet<[&str; 2]> =
        draft.sampled_rows().map(|row| [one, numbers].map(|column| draft.table.text(row, column))).collect();
    let distinct = |side: usize| pairs.iter().map(|pair| pair[side]).collect::<HashSet<_>>().len();
    draft.words[numbers].has("numeric") && distinct(0) == pairs.len() && distinct(1) == pairs.len()
}

fn differ(draft: &Draft, one: usize, other: usize) -> bool {
    let mut gap = 0.0;
    let mut size = 0.0;
    for row in draft.sampled_rows() {
        let [one, other] = [one, other].map(|column| draft.table.text(row, column));
        match (draft.number(one), draft.number(other)) {
            (Some(one), Some(other)) => {
                gap += (one - other).abs();
                size += one.abs();
            }
            _ if are_alike(one, other)
                || (letter_grade(one).is_some() && letter_grade(one) == letter_grade(other)) => {}
            _ => return true,
        }
    }
    gap > IMMATERIAL * size
}

fn reason_for(draft: &Draft, field: Field, best: Candidate, has_rivals: bool) -> Reason {
    let header = &draft.words[best.column];
    match field {
        _ if fit(header, field).is_none() => assumed(format!("its values are those of a {field}")),
        _ if best.fit.is_loose => {
            assumed(format!("its header suggests the {field}, but has other words too"))
        }
        _ if has_rivals && field != Field::Status => {
            assumed(format!("another column could be the {field} too"))
        }
        Field::Exposure if best.fit.rank >= RANK_AMOUNT => {
            assumed("all of this amount is still owed; no column is a current balance")
        }
        Field::Exposure if best.fit.rank == RANK_EAD => shown("an EAD comes before any balance"),
        Field::Segment if best.fit.rank > 2 => assumed("the tape has no sector"),
        Field::Defaulted => assumed("it marks the loans that are in default now"),
        Field::Recovery => shown("the LGD is one minus this"),
        _ => shown("by its header and values"),
    }
}
