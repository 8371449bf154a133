//! Whether each row is a loan of its own, and what it is known by.

use hashbrown::{HashMap, HashSet};
use serde_json::json;

use super::draft::{Draft, assumed, shown};
use crate::cells;
use crate::error::{TapeError, option};
use crate::field::{ColumnKind, Field};
use crate::headers::REPORTING_DATE;

/// The lines of the first two rows that have one value in a column.
pub fn repeated(draft: &Draft, column: usize) -> Option<[u64; 2]> {
    let mut lines = HashMap::with_capacity(draft.table.rows.len());
    let mut filled = draft.table.rows.iter().filter(|row| !draft.table.text(row, column).is_empty());
    filled.find_map(|row| Some([lines.insert(draft.table.text(row, column), row.line)?, row.line]))
}

/// A tape that has a loan once for each month would count it as often.
pub fn require_unique_loans(draft: &mut Draft) -> Result<(), TapeError> {
    let book = &draft.given.book;
    let loan = draft.places.of(Field::Loan);
    let obligor = draft.places.of(Field::Obligor);
    let is_settled = book.row_ids
        || book.columns.contains_key(&Field::Loan)
        || draft.given.without.iter().any(|name| name == "loan");
    let repeat =
        loan.or(obligor).filter(|_| !is_settled).and_then(|column| Some((column, repeated(draft, column)?)));
    if let Some((column, [first, second])) = repeat {
        let what = format!("{:?} is the same here and on line {first}", draft.header(column));
        // An obligor may have several loans, each with a date of its own.
        if let Some(choice) = choice_of_date(draft, loan.is_some()) {
            return Err(draft.table.fault(second, format!("{what}, and the tape has several dates; give {choice} for one date, or --column loan= if each row is a loan of its own")));
        }
        if loan.is_some() {
            let insist = draft.column_option(Field::Loan, column);
            return Err(draft.table.fault(second, format!("{what}; give --column loan= if each row is a loan of its own, or {insist} to have such rows refused")));
        }
    }
    if (loan, obligor, is_settled) == (None, None, false)
        && let Some(choice) = choice_of_date(draft, false)
    {
        return Err(draft.doubt(format!("the tape has several reporting dates; give {choice} for one date, or --column loan= if each row is a loan of its own")));
    }
    match (loan, obligor) {
        (Some(column), None) if !book.defaults.contains_key(&Field::Obligor) => draft.read_as(
            Field::Obligor,
            column,
            assumed("no column names the obligor, so each has one loan"),
        ),
        (None, Some(column)) if repeat.is_none() && !is_settled => {
            draft.read_as(Field::Loan, column, assumed("no column names the loan, so each obligor has one"));
        }
        (None, Some(_)) => {
            draft.propose(
                "book",
                "row_ids",
                json!(true),
                shown("no column names the loan, so its line does"),
            );
        }
        (None, None) => draft.propose(
            "book",
            "row_ids",
            json!(true),
            assumed("no column names the loan or the obligor, so each row is both"),
        ),
        _ => {}
    }
    Ok(())
}

/// The option that keeps only the latest date's rows, if a column may hold the reporting date.
fn choice_of_date(draft: &Draft, takes_any_date: bool) -> Option<String> {
    let fit = |column: usize| {
        REPORTING_DATE
            .fit(&draft.words[column], ColumnKind::Text)
            .filter(|fit| takes_any_date || fit.rank == 0)
    };
    let varies = |column: &usize| draft.sample(*column).windows(2).any(|pair| pair[0] != pair[1]);
    let column = (0..draft.words.len())
        .filter(|column| fit(*column).is_some())
        .filter(varies)
        .min_by_key(|column| fit(*column))?;
    let values: HashSet<&str> = draft.table.rows.iter().map(|row| draft.table.text(row, column)).collect();
    let order = draft.table.date_order.or_else(|| values.iter().find_map(|value| cells::order_shown(value)));
    let latest =
        values.into_iter().max_by_key(|value| (cells::date(value, order).ok(), value.len(), *value))?;
    Some(option("only", &format!("{}={latest}", draft.header(column))))
}
