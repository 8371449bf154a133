//! Finds the known name that a new one may be a misspelling of, at a cost that does not grow with the book.
//!
//! Names are compared in a plain form, without case, spaces, punctuation or a legal form such as "Ltd". They are similar
//! if those forms are equal, or differ by one letter that is added, left out, changed or swapped with the next. Digits
//! must agree, since customer 1234 is no misspelling of customer 1235.

use compact_str::CompactString;
use hashbrown::HashMap;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64;

const LEGAL_FORMS: [&str; 16] = [
    "ab", "ag", "bv", "co", "corp", "gmbh", "inc", "limited", "llc", "llp", "ltd", "nv", "plc", "sa", "se",
    "spa",
];
/// Short names that differ by a letter are usually different names.
const MIN_LETTERS: usize = 6;
/// Bounds the spellings that are tried.
const MAX_BYTES: usize = 64;

/// The name that a number has, unless that is forgotten.
type NameOf<'a> = &'a dyn Fn(u32) -> Option<CompactString>;

#[derive(Debug, Default)]
pub(super) struct SimilarNames {
    /// By the digest of its plain form, the number of the first name that has it. The number may have another name since.
    numbers: HashMap<u64, u32>,
    /// How much of its table it has taken in: the numbers below `count`, and this many of those that were renamed in this era.
    pub count: u32,
    pub renamed: usize,
    era: u64,
}

impl SimilarNames {
    pub fn begin_era(&mut self, era: u64) {
        if era != self.era {
            *self = Self { era, ..Self::default() };
        }
    }

    pub fn add(&mut self, number: u32, name: &str, name_of: NameOf) {
        let plain = plain_form(name);
        if self.with_form(&plain, name_of).is_none() {
            self.numbers.insert(xxh3_64(&plain), number);
        }
        self.count = self.count.max(number + 1);
    }

    fn with_form(&self, plain: &[u8], name_of: NameOf) -> Option<CompactString> {
        name_of(*self.numbers.get(&xxh3_64(plain))?).filter(|name| plain_form(name) == plain)
    }

    pub fn find(&self, name: &str, name_of: NameOf) -> Option<CompactString> {
        let plain = plain_form(name);
        if plain.is_empty() {
            return None;
        }
        let known = |parts: &[&[u8]]| {
            // Hundreds of spellings are tried for each quote, so they stay off the heap.
            let mut spelling: SmallVec<[u8; 2 * MAX_BYTES]> = SmallVec::new();
            for part in parts {
                spelling.extend_from_slice(part);
            }
            self.with_form(&spelling, name_of)
        };
        if let Some(same) = known(&[&plain]) {
            return Some(same);
        }
        if plain.iter().filter(|byte| byte.is_ascii_alphabetic()).count() < MIN_LETTERS
            || plain.len() > MAX_BYTES
        {
            return None;
        }
        (0..=plain.len()).find_map(|place| {
            let (start, rest) = plain.split_at(place);
            let with_a_letter_before =
                |end: &[u8]| (b'a'..=b'z').find_map(|letter| known(&[start, &[letter], end]));
            let swapped = match rest {
                [first @ b'a'..=b'z', second @ b'a'..=b'z', end @ ..] => {
                    known(&[start, &[*second, *first], end])
                }
                _ => None,
            };
            let left_out_or_changed = match rest {
                [b'a'..=b'z', end @ ..] => known(&[start, end]).or_else(|| with_a_letter_before(end)),
                _ => None,
            };
            swapped.or(left_out_or_changed).or_else(|| with_a_letter_before(rest))
        })
    }
}

fn plain_form(name: &str) -> Vec<u8> {
    let lower = name.to_lowercase().replace('.', "");
    let mut words: Vec<&str> =
        lower.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty()).collect();
    if words.len() > 1 && words.last().is_some_and(|word| LEGAL_FORMS.contains(word)) {
        words.pop();
    }
    words.concat().into_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slip_of_one_letter_is_found_and_another_number_is_not() {
        let mut names = SimilarNames::default();
        let known = ["ACME", "Ambervolt Power plc", "Customer 1234"];
        let name_of = |number: u32| Some(known[number as usize].into());
        for (name, number) in known.into_iter().zip(0..) {
            names.add(number, name, &name_of);
        }
        for (given, expected) in [
            ("Acme Ltd.", Some(0)),
            ("ACNE", None),
            ("ambervolt-power", Some(1)),
            ("Ambervolt Powr", Some(1)),
            ("Ambervolt Pwoer", Some(1)),
            ("Ambervolts Power", Some(1)),
            ("Embervolt Power", Some(1)),
            ("Embervolt Tower", None),
            ("Custmer 1234", Some(2)),
            ("Customer 1235", None),
            ("Customer 123", None),
        ] {
            assert_eq!(names.find(given, &name_of), expected.and_then(name_of), "{given}");
        }
    }
}
