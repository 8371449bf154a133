//! The agencies' spellings of ratings.

pub struct LetterGrade {
    pub name: &'static str,
    pub moodys_name: &'static str,
    /// Of the size of the agencies' long-run default rates.
    pub usual_pd: f64,
}

/// Best first.
pub const LETTER_GRADES: [LetterGrade; 7] = [
    LetterGrade { name: "AAA", moodys_name: "Aaa", usual_pd: 0.0001 },
    LetterGrade { name: "AA", moodys_name: "Aa", usual_pd: 0.0003 },
    LetterGrade { name: "A", moodys_name: "A", usual_pd: 0.0007 },
    LetterGrade { name: "BBB", moodys_name: "Baa", usual_pd: 0.0024 },
    LetterGrade { name: "BB", moodys_name: "Ba", usual_pd: 0.009 },
    LetterGrade { name: "B", moodys_name: "B", usual_pd: 0.045 },
    LetterGrade { name: "CCC", moodys_name: "Caa", usual_pd: 0.25 },
];

/// What follows a rating and does not change its grade: watches, outlooks, notches in words, and marks of its kind.
const MARKS: [&str; 24] = [
    "plus",
    "minus",
    "watch",
    "creditwatch",
    "cw",
    "rwn",
    "rwp",
    "rwe",
    "rur",
    "neg",
    "negative",
    "pos",
    "positive",
    "stable",
    "sta",
    "developing",
    "dev",
    "outlook",
    "high",
    "low",
    "sf",
    "u",
    "pi",
    "exp",
];

/// A rating such as `BB+ *-`, `(P)Baa3`, `A-u` or `BBB (high)/Stable` as its letters, and whether a notch's digit follows them.
fn stem(rating: &str) -> Option<(&str, bool)> {
    let rating = rating.trim();
    let rating = rating.strip_prefix("(P)").unwrap_or(rating).trim_start();
    let (letters, rest) =
        rating.split_at(rating.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(rating.len()));
    let letters = ["sf", "pi", "u"].iter().find_map(|mark| letters.strip_suffix(mark)).unwrap_or(letters);
    let after_digit = rest.strip_prefix(['1', '2', '3']);
    let mut marks =
        after_digit.unwrap_or(rest).split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty());
    marks
        .all(|word| MARKS.iter().any(|mark| word.eq_ignore_ascii_case(mark)))
        .then_some((letters, after_digit.is_some()))
}

/// The index in `LETTER_GRADES` of an agency's rating.
pub fn letter_grade(rating: &str) -> Option<usize> {
    const LOWEST: usize = LETTER_GRADES.len() - 1;
    // Agencies print their lowest grades as one.
    if ["CCC/C", "CCC-C", "CCC to C", "CCC/CC", "Caa-C", "Ca-C"]
        .iter()
        .any(|name| rating.trim().eq_ignore_ascii_case(name))
    {
        return Some(LOWEST);
    }
    let (letters, has_digit) = stem(rating)?;
    let is = |name: &str| letters.eq_ignore_ascii_case(name);
    let of_moodys = LETTER_GRADES.iter().position(|grade| is(grade.moodys_name));
    if has_digit {
        return of_moodys;
    }
    of_moodys
        .or(LETTER_GRADES.iter().position(|grade| is(grade.name)))
        .or(["CC", "Ca", "C"].into_iter().any(is).then_some(LOWEST))
}

/// Whether only an agency's scale has this rating. A bank's own letters have `A`, `B`, `C` and often `AA` too.
pub fn is_only_of_agencies(rating: &str) -> bool {
    letter_grade(rating).is_some()
        && stem(rating).is_some_and(|(letters, _)| letters.len() > 1 && letters != "AA")
}

/// Whether it says default on any scale that has it. `D` does not.
pub fn says_default(rating: &str) -> bool {
    let word = stem(rating).map_or(rating.trim(), |(letters, _)| letters);
    ["SD", "RD", "DD", "DDD", "def", "default", "defaulted", "Ausfall", "Défaut"]
        .iter()
        .any(|known| word.eq_ignore_ascii_case(known))
}

pub fn means_withdrawn(rating: &str) -> bool {
    let words = ["NR", "N.R.", "WR", "WD", "withdrawn", "not rated", "unrated", "N/A", "NA", "-"];
    words.iter().any(|word| rating.trim().eq_ignore_ascii_case(word))
}
