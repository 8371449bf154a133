//! The agencies' spellings of ratings.

/// The letter grades, best first, each with Moody's name for it and a PD of the usual size.
pub const LETTER_GRADES: [(&str, &str, f64); 7] = [
    ("AAA", "Aaa", 0.0001),
    ("AA", "Aa", 0.0003),
    ("A", "A", 0.0007),
    ("BBB", "Baa", 0.0024),
    ("BB", "Ba", 0.009),
    ("B", "B", 0.045),
    ("CCC", "Caa", 0.25),
];

/// The index in `LETTER_GRADES` of a rating such as `BBB-`, `Baa3` or `CC`.
pub fn letter_grade(rating: &str) -> Option<usize> {
    let rating = rating.trim();
    let stem = rating.strip_suffix(['+', '-', '−', '–', '1', '2', '3']).unwrap_or(rating).trim_end();
    let is = |name: &str| stem.eq_ignore_ascii_case(name);
    LETTER_GRADES
        .iter()
        .position(|grade| is(grade.0) || is(grade.1))
        .or(["CC", "Ca", "C"].into_iter().any(is).then_some(LETTER_GRADES.len() - 1))
}

pub fn means_default(rating: &str) -> bool {
    ["D", "SD", "RD", "default"].iter().any(|word| rating.trim().eq_ignore_ascii_case(word))
}

pub fn means_withdrawn(rating: &str) -> bool {
    ["NR", "WR", "WD", "withdrawn", "not rated"].iter().any(|word| rating.trim().eq_ignore_ascii_case(word))
}
