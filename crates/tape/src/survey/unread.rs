//! What the columns that are left unread could change.

use super::draft::{Draft, assumed};
use crate::error::{TapeError, option};
use crate::field::{ColumnKind, Field};
use crate::headers::fit;
use crate::words::Words;

/// If none of a topic's fields is read, a header with one of its words may be the missing column.
struct Topic {
    what: &'static str,
    fields: &'static [Field],
    words: &'static [&'static str],
}

const TOPICS: [Topic; 7] = [
    Topic {
        what: "how much of each loan is the bank's",
        fields: &[],
        words: &["participation", "participations", "sold", "syndicated", "dr"],
    },
    Topic {
        what: "which loans are in default",
        fields: &[Field::Status, Field::Stage, Field::DaysPastDue, Field::Defaulted],
        words: &[
            "default",
            "npl",
            "past",
            "impaired",
            "impairment",
            "written",
            "charged",
            "accrual",
            "performing",
            "stage",
        ],
    },
    Topic {
        what: "which loans are closed",
        fields: &[Field::Status],
        words: &["closed", "repaid", "settled", "terminated"],
    },
    Topic {
        what: "what may still be drawn",
        fields: &[Field::Undrawn, Field::Limit],
        words: &["undrawn", "limit"],
    },
    Topic { what: "the loans' currencies", fields: &[Field::Currency], words: &["currency", "fx"] },
    Topic {
        what: "the PD or the rating",
        fields: &[Field::Pd, Field::Rating],
        words: &["pd", "rating", "grade", "score"],
    },
    Topic { what: "the LGD", fields: &[Field::Lgd, Field::Recovery], words: &["lgd", "recovery"] },
];

pub fn judge(draft: &mut Draft) -> Result<(), TapeError> {
    require_assets_only(draft)?;
    require_one_currency_for_amounts(draft)?;
    for column in 0..draft.words.len() {
        let header = &draft.words[column];
        if draft.places.is_read(column) {
            continue;
        }
        if header.has("unit")
            && header.words.iter().all(|word| ["unit", "amount", "currency"].contains(&word.as_str()))
        {
            // Its values then count as titles, which must agree.
            let values = draft.names_in(column, Field::Desk).unwrap_or_default();
            if values.len() > 1 && values.iter().any(|value| Words::of(value).unit_of_title().is_some()) {
                return Err(draft.doubt(format!(
                    "{:?} gives the rows different units, {values:?}; put all amounts in one",
                    draft.header(column)
                )));
            }
            draft.titles.extend(values);
            continue;
        }
        let is_about = |topic: &&Topic| {
            topic.words.iter().any(|word| header.has(word))
                && !topic.fields.iter().any(|field| draft.places.has(*field))
        };
        // One sign of default does not make another needless.
        let is_default_status = header.has("default") && (header.has("status") || header.has("flag"));
        let of_defaults =
            TOPICS.iter().find(|topic| is_default_status && topic.fields.contains(&Field::Defaulted));
        if let Some(topic) = TOPICS.iter().find(is_about).or(of_defaults)
            && draft.readings[column].is_unexplained()
            && !draft.sample(column).is_empty()
        {
            draft.leave(column, assumed(format!("it may say something of {}", topic.what)));
        }
    }
    Ok(())
}

/// In the FIRE standard, what the bank has borrowed is a loan too.
fn require_assets_only(draft: &Draft) -> Result<(), TapeError> {
    let Some(column) = draft.table.find(&["asset_liability"]) else { return Ok(()) };
    match draft.table.rows.iter().find(|row| draft.table.text(row, column).eq_ignore_ascii_case("liability"))
    {
        Some(row) => Err(draft.table.fault(
            row.line,
            format!(
                "the loan is a liability; give {}",
                option("only", &format!("{}=asset", draft.header(column)))
            ),
        )),
        None => Ok(()),
    }
}

/// An exposure that is converted already must not have an undrawn amount added that is not.
fn require_one_currency_for_amounts(draft: &Draft) -> Result<(), TapeError> {
    let Some((exposure, named)) =
        draft.places.of(Field::Exposure).and_then(|column| Some((column, draft.words[column].currency?)))
    else {
        return Ok(());
    };
    let columns = || 0..draft.words.len();
    let has_others = columns()
        .filter(|column| fit(&draft.words[*column], Field::Currency).is_some())
        .any(|column| draft.sample(column).into_iter().any(|code| !code.eq_ignore_ascii_case(named)));
    for (field, column) in draft.places.iter().filter(|(field, _)| field.kind() == ColumnKind::Amount) {
        if draft.words[column].currency.map_or(has_others, |own| own != named)
            && !draft.given.book.columns.contains_key(&field)
        {
            let is_twin = |other: &usize| {
                *other != exposure && draft.words[*other].words == draft.words[exposure].words
            };
            let unconverted = columns()
                .find(is_twin)
                .map(|twin| format!("{}, ", draft.column_option(Field::Exposure, twin)))
                .unwrap_or_default();
            return Err(draft.doubt(format!(
                "{:?} is in {named}, but {:?} may not be; give {unconverted}{} if it is in {named} too, or --column {field}= to leave it out",
                draft.header(exposure),
                draft.header(column),
                draft.column_option(field, column)
            )));
        }
    }
    Ok(())
}
