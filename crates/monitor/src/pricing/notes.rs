//! What a deal does that its sender may not have meant.

use schemars::JsonSchema;
use serde::Serialize;
use tailwatch_risk::portfolio::{BookView, Change, Position, Scope, ScopeKey};

use super::deal::Deal;
use crate::book::{EventKind, NamedLoans};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum NoteCode {
    /// The deal gives a known obligor another rating, PD, segment, group or country, for all its loans.
    ChangesObligor,
    /// A new obligor or group has nearly the name of a known one.
    SimilarName,
    /// An origination has the id of an open loan, or of an earlier leg's, and takes its place.
    ReplacesLoan,
    /// The deal has a field that no event has.
    IgnoredField,
}

/// Something that the deal does, and that its sender may not have meant. The figures include it.
#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct Note {
    pub code: NoteCode,
    pub field: String,
    pub message: String,
}

/// `changes` take the book from `before` to `after`.
pub fn notes(
    deal: &Deal,
    loans: &NamedLoans,
    before: &BookView,
    after: &BookView,
    changes: &[Change],
) -> Vec<Note> {
    let mut notes = Vec::new();
    let mut note = |code, field: &str, message| notes.push(Note { code, field: field.into(), message });
    for change in changes {
        let name = after.obligors.name(change.obligor);
        if before.obligor(&name).is_some() {
            let old_facts = spell(after, &change.before.position);
            let new_facts = spell(after, &change.after.position);
            for ((field, old), (_, new)) in old_facts.into_iter().zip(new_facts) {
                if old != new {
                    note(
                        NoteCode::ChangesObligor,
                        field,
                        format!("the {field} of {name:?} goes from {old} to {new}, for all its loans"),
                    );
                }
            }
        } else if let Some(known) = before.obligors.similar_to(&name) {
            note(
                NoteCode::SimilarName,
                "obligor",
                format!("{name:?} is priced as a new obligor, but the book has {known:?}"),
            );
        }
        if let Some(group) = change.after.position.group.map(|label| after.labels.name(label))
            && before.labels.find(&group).is_none()
            && let Some(known) = before.labels.similar_to(&group)
            && before.find_key(Scope::Group, &known).is_some_and(|key| has_exposure(before, key))
        {
            note(
                NoteCode::SimilarName,
                "group",
                format!("{group:?} is taken for a new group, but the book has {known:?}"),
            );
        }
    }
    let mut originated = Vec::new();
    for event in deal.events().filter(|event| event.stamp.kind == EventKind::LoanOriginated) {
        let Some(loan) = &event.loan else { continue };
        if loans.contains(&loan.id) || originated.contains(&&loan.id) {
            note(
                NoteCode::ReplacesLoan,
                "loan",
                format!("there is a loan {:?} already, so the deal takes its place", loan.id),
            );
        }
        originated.push(&loan.id);
    }
    for field in &deal.ignored_fields {
        note(NoteCode::IgnoredField, field, format!("`{field}` is not a field, and has no effect"));
    }
    notes
}

fn has_exposure(book: &BookView, key: ScopeKey) -> bool {
    book.total(key).gross_exposure().approx() > 0.0
}

/// Each fact about an obligor that its limits or its risk rest on, by its field's name.
fn spell(book: &BookView, position: &Position) -> [(&'static str, String); 5] {
    let catalog = &book.catalog;
    let label = |label: u32| book.labels.name(label).to_string();
    [
        ("rating", position.stated_grade.rating.map(|rating| catalog.rating_name(rating).to_owned())),
        ("pd", position.stated_grade.pd.map(|pd| pd.to_string())),
        ("segment", position.segment.map(|segment| catalog.segments[usize::from(segment)].clone())),
        ("group", position.group.map(label)),
        ("country", position.country.map(label)),
    ]
    .map(|(field, value)| (field, value.unwrap_or_else(|| "none".into())))
}
