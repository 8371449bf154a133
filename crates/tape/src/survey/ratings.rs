//! `[ratings]`, its aliases and the default grades.

use hashbrown::HashMap;
use serde_json::json;
use tailwatch_risk::portfolio::{Text, are_alike, plain_label};

use super::draft::{Draft, assumed, shown};
use crate::cells;
use crate::error::TapeError;
use crate::field::{ColumnKind, Field};
use crate::grades::{LETTER_GRADES, is_only_of_agencies, letter_grade, means_withdrawn, says_default};
use crate::scale::{Scale, ScaleKind, SeenRating, is_among};

pub fn judge(draft: &mut Draft) -> Result<(), TapeError> {
    let mean_pds = mean_pds(draft);
    let seen = |name: String| SeenRating { mean_pd: mean_pds.get(&plain_label(&name)).copied(), name };
    let seen: Vec<SeenRating> = draft.names(Field::Rating)?.into_iter().map(seen).collect();
    if !draft.given.ratings.is_empty() {
        return extend_own_scale(draft, &seen);
    }
    let header = draft.places.of(Field::Rating).map_or("", |column| draft.header(column));
    let scale = Scale::recognise(&seen, header, &draft.given.scale).map_err(|doubt| {
        draft.doubt(format!("column {header:?}: {doubt}, or give --column rating= to leave it unread"))
    })?;

    let is_default = |name: &str| is_among(name, &scale.default_grades);
    let order =
        if scale.kind == ScaleKind::Numbers { "; the lowest number is taken for the best" } else { "" };
    for (place, grade) in scale.grades.iter().enumerate() {
        let of_tape = mean_pds.get(&plain_label(&grade.name)).filter(|_| scale.kind != ScaleKind::Agency);
        let (pd, reason) = match (of_tape, grade.usual_pd.filter(|pd| *pd < 1.0)) {
            _ if is_default(&grade.name) => (1.0, shown("a default grade")),
            (Some(pd), _) => (*pd, shown("the mean of the tape's PDs")),
            (None, Some(pd)) if scale.kind == ScaleKind::Agency => {
                (pd, assumed("roughly the rating agencies' long-run default rates"))
            }
            (None, Some(pd)) => (pd, assumed("a guess from the name of the class; put in your own PD")),
            (None, None) if grade.usual_pd.is_some() => {
                (1.0, assumed("a guess from the name of the class; put in your own PD"))
            }
            (None, None) => {
                let pd = 0.0005 * 400f64.powf((place as f64 + 0.5) / scale.grades.len() as f64);
                (pd, assumed(format!("a guess from its place on the scale{order}; put in your own PD")))
            }
        };
        draft.propose("ratings", &grade.name, json!((pd * 1e6).round() / 1e6), reason);
    }
    let middle = scale
        .grades
        .get(scale.grades.len() / 2)
        .filter(|_| scale.kind != ScaleKind::Agency)
        .map_or("BB", |grade| &grade.name);
    let is_surely_agency = seen.iter().any(|rating| is_only_of_agencies(&rating.name));
    for SeenRating { name, .. } in &seen {
        if is_default(name) || scale.grades.iter().any(|grade| are_alike(&grade.name, name)) {
            continue;
        }
        match letter_grade(name) {
            Some(grade) => draft.propose(
                "rating_aliases",
                name,
                json!(LETTER_GRADES[grade].name),
                if is_surely_agency {
                    shown("")
                } else {
                    assumed("the scale is an agency's, and not your own sub-grades")
                },
            ),
            None => {
                draft.propose(
                    "rating_aliases",
                    name,
                    json!(middle),
                    assumed("a grade for those without one"),
                );
            }
        }
    }
    let reason = match scale.kind {
        ScaleKind::Agency => shown("the ratings that mean default"),
        _ => assumed("only these ratings mean default"),
    };
    draft.propose("obligors", "default_grades", json!(scale.default_grades), reason);
    propose_usual_rating(draft, middle);
    Ok(())
}

/// The config's scale stays as it is. An agency's notch gets an alias if the scale has its letter.
fn extend_own_scale(draft: &mut Draft, seen: &[SeenRating]) -> Result<(), TapeError> {
    let given = draft.given;
    let silent = ["D".to_owned()];
    let default_grades = given.scale.default_grades.as_deref().unwrap_or(&silent);
    let own = |name: &str| given.ratings.iter().chain(default_grades).find(|known| are_alike(known, name));
    let mut unknown = Vec::new();
    for SeenRating { name, .. } in seen.iter().filter(|rating| own(&rating.name).is_none()) {
        let target = if says_default(name) {
            default_grades.first()
        } else {
            letter_grade(name).and_then(|grade| own(LETTER_GRADES[grade].name))
        };
        match target {
            Some(target) => draft.propose("rating_aliases", name, json!(target), shown("")),
            None => unknown.push(name),
        }
    }
    if !unknown.is_empty() {
        let place = if unknown.iter().all(|name| means_withdrawn(name)) {
            "[rating_aliases]"
        } else {
            "[ratings] or [rating_aliases]"
        };
        return Err(draft.doubt(format!(
            "the config has a scale that lacks the tape's {unknown:?}; add them to its {place}"
        )));
    }
    propose_usual_rating(draft, own("BB").unwrap_or(&given.ratings[0]));
    Ok(())
}

fn propose_usual_rating(draft: &mut Draft, rating: &str) {
    let has = |field: Field| draft.places.has(field) || draft.given.book.defaults.contains_key(&field);
    if !has(Field::Rating) && !has(Field::Pd) {
        draft.propose(
            "book.defaults",
            "rating",
            json!(rating),
            assumed("the tape has neither ratings nor PDs"),
        );
    }
}

/// By each rating's plain label. A PD of 1 marks a default, and counts only where all of the rating's are.
fn mean_pds(draft: &Draft) -> HashMap<Text, f64> {
    let Some((unit, _)) = draft.places.of(Field::Pd).and_then(|column| draft.readings[column].unit.as_ref())
    else {
        return HashMap::new();
    };
    let mut sums: HashMap<Text, (f64, f64)> = HashMap::new();
    for row in &draft.table.rows {
        let Some((rating, cell)) = draft.cell(row, Field::Rating).zip(draft.cell(row, Field::Pd)) else {
            continue;
        };
        let (digits, own_unit) = cells::split_unit(cell, ColumnKind::Fraction);
        let pd = draft.number(digits).map(|number| own_unit.unwrap_or(*unit).convert(number, None));
        if let Some(pd) = pd.filter(|pd| (0.0..=1.0).contains(pd)) {
            let (sum, count) = sums.entry(plain_label(rating)).or_default();
            if pd < 1.0 {
                *sum += pd;
                *count += 1.0;
            }
        }
    }
    sums.into_iter()
        .map(|(rating, (sum, count))| (rating, if count > 0.0 { sum / count } else { 1.0 }))
        .collect()
}
