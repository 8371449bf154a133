//! What a sender may have meant by a name that is no field's.
//!
//! `CURRENCY` and `parentGroup` are other spellings of a field. `curency`, `currencyCode` and `ccy` only come near one.

use std::cell::RefCell;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::fields::Fields;

/// A longer name is taken for no field's.
const MAX_NAME_BYTES: usize = 64;
const MAX_REMEMBERED: usize = 4096;
/// A shorter field's name is too often part of another word, as `rate` is of `corporate`.
const DISTINCTIVE_LETTERS: usize = 6;
const ABBREVIATIONS: [(&str, &str); 10] = [
    ("crncy", "currency"),
    ("ccy", "currency"),
    ("cur", "currency"),
    ("curr", "currency"),
    ("ctry", "country"),
    ("grp", "group"),
    ("seg", "segment"),
    ("mat", "maturity"),
    ("coll", "collateral"),
    ("sequence", "seq"),
];

/// Names that are themselves abbreviations, written out.
const LONG_NAMES: [(&str, &str); 4] = [
    ("probabilityofdefault", "pd"),
    ("defaultprobability", "pd"),
    ("lossgivendefault", "lgd"),
    ("creditconversionfactor", "ccf"),
];

#[derive(Debug, Clone, PartialEq)]
pub enum Resemblance {
    /// It differs from this field's name only in its letter case, and in what stands between its words.
    Spelling(&'static str),
    /// The fields that it comes near, which may be none.
    Near(SmallVec<[&'static str; 2]>),
}

/// A sender repeats its names in every record, so each thread remembers them.
pub fn resemblance(name: &str) -> Resemblance {
    thread_local! {
        static REMEMBERED: RefCell<HashMap<String, Resemblance>> = RefCell::default();
    }
    if name.len() > MAX_NAME_BYTES {
        return Resemblance::Near(SmallVec::new());
    }
    REMEMBERED.with_borrow_mut(|remembered| {
        if remembered.len() >= MAX_REMEMBERED {
            remembered.clear();
        }
        remembered.entry_ref(name).or_insert_with(|| compare(name)).clone()
    })
}

fn compare(name: &str) -> Resemblance {
    let words = words_of(name);
    let letters = words.concat();
    // A name such as `_id` or `@type` is a database's own.
    if name.starts_with(char::is_alphanumeric)
        && let Some(field) = Fields::NAMES.iter().find(|field| field.replace('_', "") == letters)
    {
        return Resemblance::Spelling(field);
    }
    let written_out: Vec<&str> = words.iter().map(|word| written_out(word)).collect();
    let is_near = |field: &&str| {
        let own_words: Vec<&str> = field.split('_').collect();
        let own_letters = own_words.concat();
        written_out.windows(own_words.len()).any(|run| run == own_words)
            || (own_letters.len() >= DISTINCTIVE_LETTERS
                && (letters.starts_with(&own_letters) || letters.ends_with(&own_letters)))
            || is_slip_of(&letters, &own_letters)
            || LONG_NAMES.contains(&(&letters, field))
    };
    Resemblance::Near(Fields::NAMES.iter().copied().filter(is_near).collect())
}

fn written_out(word: &str) -> &str {
    ABBREVIATIONS.iter().find(|(short, _)| *short == word).map_or(word, |(_, field)| field)
}

/// One wrong, missing or swapped letter, or two in a long name. `date` is no slip of `rate`.
fn is_slip_of(letters: &str, field: &str) -> bool {
    let allowed = match field.len() {
        ..=3 => return false,
        4..=7 => 1,
        _ => 2,
    };
    letters.get(..1) == field.get(..1) && strsim::damerau_levenshtein(letters, field) <= allowed
}

/// In lower case. A word ends at a separator, or where a capital follows a small letter.
fn words_of(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut follows_small_letter = false;
    for letter in name.chars() {
        if letter.is_uppercase() && follows_small_letter {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphanumeric() { letter } else { ' ' });
        follows_small_letter = letter.is_lowercase();
    }
    spaced.split_whitespace().map(str::to_lowercase).collect()
}
