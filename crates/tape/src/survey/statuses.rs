//! What each value of the status column means. Closed loans then leave the survey, since their cells need no setting.

use serde_json::json;
use tailwatch_risk::portfolio::are_alike;

use super::draft::{Draft, assumed, shown};
use crate::cells;
use crate::error::{TapeError, option};
use crate::field::Field;
use crate::headers::{RANK_BALANCE, fit};
use crate::row::cell_of;
use crate::scale::is_among;
use crate::status::{DEFAULT_AFTER_DAYS, LoanStatus, UsualStatus, usual_status};
use crate::words::Words;

pub fn judge(draft: &mut Draft) -> Result<(), TapeError> {
    if draft.places.has(Field::DaysPastDue) {
        draft.propose(
            "book",
            "default_after_days",
            json!(DEFAULT_AFTER_DAYS),
            assumed("Basel's rule: a loan that is later than this is in default"),
        );
    }
    judge_column(draft, Field::Status)?;
    judge_column(draft, Field::OtherStatus)
}

/// Under the header `Performing`, yes and no are statuses.
fn answer_to_header(header: &Words, value: &str) -> Option<UsualStatus> {
    let is_performing = cells::flag(value).filter(|_| header.has("performing"))? != header.has("non");
    Some(UsualStatus {
        status: if is_performing { LoanStatus::Performing } else { LoanStatus::Defaulted },
        is_sure: true,
    })
}

/// Whether a loan with this status has a current balance.
fn is_still_owed(draft: &Draft, field: Field, status: &str) -> bool {
    let of_exposure =
        draft.places.of(Field::Exposure).and_then(|column| fit(&draft.words[column], Field::Exposure));
    let mut rows =
        draft.sampled_rows().filter(|row| draft.cell(row, field).is_some_and(|cell| are_alike(cell, status)));
    of_exposure.is_none_or(|fit| fit.rank <= RANK_BALANCE)
        && rows.any(|row| {
            draft
                .cell(row, Field::Exposure)
                .and_then(|cell| draft.number(cell))
                .is_some_and(|balance| balance >= 1.0)
        })
}

fn judge_column(draft: &mut Draft, field: Field) -> Result<(), TapeError> {
    let Some(column) = draft.places.of(field) else { return Ok(()) };
    let mut closed = Vec::new();
    let mut unknown = Vec::new();
    for value in draft.names(field)? {
        let given = draft.given.book.statuses.iter().find(|(known, _)| are_alike(known, &value));
        let status =
            match (given, usual_status(&value).or_else(|| answer_to_header(&draft.words[column], &value))) {
                (Some((_, status)), _) => *status,
                (None, Some(usual)) => {
                    let reason = if usual.status == LoanStatus::Closed && is_still_owed(draft, field, &value)
                    {
                        assumed("such loans are gone, though they still have balances")
                    } else if usual.is_sure {
                        shown("")
                    } else {
                        assumed("the words leave it open")
                    };
                    draft.propose("book.statuses", &value, json!(usual.status), reason);
                    usual.status
                }
                (None, None) => {
                    unknown.push(option("status", &format!("{value}=MEANING")));
                    continue;
                }
            };
        if status == LoanStatus::Closed {
            closed.push(value);
        }
    }
    if !unknown.is_empty() {
        return Err(draft.doubt(format!(
            "{:?} has values whose meaning is not known; give {} with performing, defaulted or closed for each MEANING, or give --column {field}= if the column is about something else",
            draft.header(column),
            unknown.join(" ")
        )));
    }
    let all = draft.table.rows.len();
    draft
        .table
        .rows
        .retain(|row| cell_of(&row.cells, Some(column), field).is_none_or(|cell| !is_among(cell, &closed)));
    if draft.table.rows.len() < all {
        draft.notes.push(format!("{} rows are closed loans, and are left out", all - draft.table.rows.len()));
    }
    if draft.has_blanks(field) {
        draft.readings[column].reason = assumed("a loan without a status is performing");
    }
    Ok(())
}
