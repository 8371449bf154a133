//! A header or a title as plain English words, whatever its spelling: `OutstPrncp (TEUR)` is *outstanding principal
//! thousands*, in EUR.

use std::sync::LazyLock;

use hashbrown::HashMap;
use iso_currency::Currency;
use unicode_normalization::UnicodeNormalization;
use unicode_normalization::char::is_combining_mark;

use crate::field::ColumnKind;
use crate::units::Unit;

/// A longer header is a sentence, and names no field.
const MAX_CHARACTERS: usize = 300;
const MAX_COMPOUND_BYTES: usize = 40;

/// Each line has one or more words, a colon, and what else they are written as, in English, German or French.
const SPELLINGS: &str = include_str!("spellings.txt");

/// These are the codes of currencies too.
const WORDS_LIKE_CURRENCIES: [&str; 13] =
    ["all", "top", "cup", "pen", "mad", "gel", "bob", "sos", "try", "mop", "rub", "std", "bam"];

static DICTIONARY: LazyLock<HashMap<&str, &str>> = LazyLock::new(|| {
    let mut dictionary = HashMap::new();
    for (meaning, spellings) in SPELLINGS.lines().filter_map(|line| line.split_once(':')) {
        dictionary.extend(spellings.split_whitespace().map(|spelling| (spelling, meaning)));
        for word in meaning.split_whitespace() {
            dictionary.entry(word).or_insert(word);
        }
    }
    dictionary
});

/// One word as the dictionary has it.
pub fn canonical(word: &str) -> String {
    let lower = word.to_lowercase();
    DICTIONARY.get(lower.as_str()).map_or(lower.clone(), |meaning| (*meaning).to_owned())
}

/// In lower case and without accents. A word ends at any other sign, between a letter and a digit, and before a capital.
pub fn split_words(text: &str) -> Vec<String> {
    let mut spelt = text.chars().take(MAX_CHARACTERS).collect::<String>();
    for (sign, word) in [
        ("S&P", "snp"),
        ("s&p", "snp"),
        ("N°", "id"),
        ("n°", "id"),
        ("#", "id"),
        ("%", "percent"),
        ("US$", "usd"),
        ("$", "usd"),
        ("€", "eur"),
        ("£", "gbp"),
        ("¥", "jpy"),
        ("₹", "inr"),
        ("'s", ""),
        ("’s", ""),
    ] {
        spelt = spelt.replace(sign, &format!(" {word} "));
    }
    let letters: Vec<char> = spelt.replace('ß', "ss").nfd().filter(|c| !is_combining_mark(*c)).collect();
    let mut words = vec![String::new()];
    for (place, letter) in letters.iter().enumerate() {
        let before = if place > 0 { letters[place - 1] } else { ' ' };
        let is_capital_of_word = letter.is_uppercase()
            && (before.is_lowercase()
                || letters
                    .get(place + 1..place + 3)
                    .is_some_and(|next| next[0].is_lowercase() && next[1].is_alphabetic()));
        if !letter.is_alphanumeric() || is_capital_of_word || letter.is_numeric() != before.is_numeric() {
            words.push(String::new());
        }
        if let Some(word) = words.last_mut().filter(|_| letter.is_alphanumeric()) {
            word.extend(letter.to_lowercase());
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

/// The meaning of a word that is up to `parts` known ones run together, such as `loanid` or `Kundennummer`.
fn meaning(word: &str, parts: usize) -> Option<String> {
    if let Some(meaning) = DICTIONARY.get(word) {
        return Some((*meaning).into());
    }
    let split_at = |at: usize| {
        let first = DICTIONARY.get(word.get(..at)?)?;
        // German puts an `s` between the parts.
        let rest =
            meaning(&word[at..], parts - 1).or_else(|| meaning(word[at..].strip_prefix('s')?, parts - 1))?;
        Some(format!("{first} {rest}"))
    };
    (parts > 1 && word.len() <= MAX_COMPOUND_BYTES)
        .then(|| (2..word.len().saturating_sub(1)).rev().find_map(split_at))?
}

fn currency_code(word: &str) -> Option<&'static str> {
    let word = match word {
        "euro" | "euros" => "eur",
        "dollar" | "dollars" => "usd",
        _ => word,
    };
    let is_word = WORDS_LIKE_CURRENCIES.contains(&word) || DICTIONARY.contains_key(word);
    Currency::from_code(&word.to_ascii_uppercase()).filter(|_| !is_word).map(|currency| currency.code())
}

/// A currency with its unit in one word, such as `teur` or `usdm`.
fn currency_with_unit(word: &str) -> Option<(&'static str, &'static str)> {
    let code_first = word.split_at_checked(3);
    let code_last = word.split_at_checked(word.len().saturating_sub(3)).map(|(unit, code)| (code, unit));
    [code_first, code_last].into_iter().flatten().find_map(|(code, unit)| {
        let unit = match unit {
            "t" | "k" => "thousands",
            "m" | "mn" | "mm" | "mio" => "millions",
            "bn" => "billions",
            _ => return None,
        };
        ["eur", "usd", "gbp", "chf", "sek", "nok", "dkk", "pln", "czk", "jpy"]
            .contains(&code)
            .then_some((currency_code(code)?, unit))
    })
}

#[derive(Debug, Clone, Default)]
pub struct Words {
    pub words: Vec<String>,
    pub currency: Option<&'static str>,
}

impl Words {
    pub fn of(text: &str) -> Self {
        let mut found = Self::default();
        for word in split_words(text) {
            let follows_currency = found.currency.is_some();
            if let Some(code) = currency_code(&word) {
                found.currency = Some(code);
                // German writes `T€` for thousands.
                if let Some(last) = found.words.last_mut().filter(|last| *last == "t") {
                    *last = "thousands".into();
                }
            } else if let Some((code, unit)) = currency_with_unit(&word) {
                found.currency = Some(code);
                found.words.push(unit.into());
            } else if word == "cr" && (found.currency == Some("INR") || found.has("rs")) {
                found.words.push("crores".into());
            } else if word == "b" && follows_currency {
                found.words.push("billions".into());
            } else {
                let meaning = meaning(&word, 3).unwrap_or(word);
                found.words.extend(meaning.split_whitespace().map(String::from));
            }
        }
        found.join_numbers();
        found
    }

    /// A unit after a number is part of an amount or of a horizon, and not the column's.
    fn join_numbers(&mut self) {
        let mut joined: Vec<String> = Vec::new();
        for word in std::mem::take(&mut self.words) {
            let is_unit = [ColumnKind::Amount, ColumnKind::Term]
                .into_iter()
                .any(|kind| Unit::of_word(&word, kind).is_some());
            let is_in_unit = joined.len() > 1 && joined[joined.len() - 2] == "in";
            match (joined.last_mut(), word.as_str()) {
                (Some(last), "months" | "m") if last == "12" => *last = "annual".into(),
                (Some(last), "years" | "y") if last == "1" || last == "one" => *last = "annual".into(),
                (Some(last), "thousands") if last == "1" && is_in_unit => *last = word,
                // As in `Balance 2025 millions`.
                (Some(last), _)
                    if is_unit && last.len() < 4 && last.bytes().all(|byte| byte.is_ascii_digit()) =>
                {
                    *last += &word;
                }
                _ => joined.push(word),
            }
        }
        self.words = joined;
    }

    pub fn has(&self, word: &str) -> bool {
        self.words.iter().any(|own| own == word)
    }

    pub fn unit(&self, kind: ColumnKind) -> Option<Unit> {
        self.words.iter().find_map(|word| Unit::of_word(word, kind))
    }

    /// Whether it has a unit or a currency and nothing else, as a cell under a header can.
    pub fn is_only_unit(&self) -> bool {
        let kinds = [ColumnKind::Amount, ColumnKind::Fraction, ColumnKind::Term];
        let is_unit =
            |word: &String| word == "in" || kinds.into_iter().any(|kind| Unit::of_word(word, kind).is_some());
        (self.currency.is_some() || !self.words.is_empty()) && self.words.iter().all(is_unit)
    }

    /// The unit that a title such as `PD and LGD in percent` gives a field of shares.
    pub fn unit_of_title_for(&self, field: &str) -> Option<Unit> {
        let follows_number =
            |place: usize| place > 0 && self.words[place - 1].bytes().all(|byte| byte.is_ascii_digit());
        let unit = |(place, word): (usize, &String)| {
            Unit::of_word(word, ColumnKind::Fraction).filter(|_| !follows_number(place))
        };
        self.words.iter().enumerate().find_map(unit).filter(|_| self.has(field))
    }

    /// The unit of amounts that a title states. There a lone letter is one only beside a currency.
    pub fn unit_of_title(&self) -> Option<Unit> {
        let words = self.words.iter().filter(|word| word.len() > 1 || self.currency.is_some());
        words.filter_map(|word| Unit::of_word(word, ColumnKind::Amount)).next()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_come_to_the_same_words() {
        for (header, words, currency) in [
            ("OutstandingPrincipal", "outstanding principal", None),
            ("out_prncp", "outstanding principal", None),
            ("Exposure (EUR 000)", "exposure thousands", Some("EUR")),
            ("Saldo TEUR", "balance thousands", Some("EUR")),
            ("PD_12m (%)", "pd annual percent", None),
            ("Kundennummer", "obligor id", None),
            ("LOANID", "loan id", None),
            ("N° de contrat", "id loan", None),
            ("Échéance", "maturity", None),
        ] {
            let found = Words::of(header);
            assert_eq!((found.words.join(" ").as_str(), found.currency), (words, currency), "{header}");
        }
    }

    #[test]
    fn a_title_gives_a_unit_but_an_amount_in_it_does_not() {
        for (title, unit) in [
            ("Loan book in EUR thousands", Some(Unit::Thousands)),
            ("Amounts in €m", Some(Unit::Millions)),
            ("All amounts in USD 1,000", Some(Unit::Thousands)),
            ("Beträge in Mio. EUR", Some(Unit::Millions)),
            ("Exposures above EUR 5 million", None),
            ("Loans over 250,000 at 31 March 2000", None),
            ("Kreditbestand (T€)", Some(Unit::Thousands)),
            ("Portfolio M", None),
        ] {
            assert_eq!(Words::of(title).unit_of_title(), unit, "{title}");
        }
    }
}
