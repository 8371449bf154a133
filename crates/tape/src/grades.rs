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

/// The index in `LETTER_GRADES` of a rating such as `BBB-`, `Baa3` or `CC`.
pub fn letter_grade(rating: &str) -> Option<usize> {
    let rating = rating.trim();
    let stem = rating.strip_suffix(['+', '-', '−', '–', '1', '2', '3']).unwrap_or(rating).trim_end();
    let is = |name: &str| stem.eq_ignore_ascii_case(name);
    LETTER_GRADES
        .iter()
        .position(|grade| is(grade.name) || is(grade.moodys_name))
        .or(["CC", "Ca", "C"].into_iter().any(is).then_some(LETTER_GRADES.len() - 1))
}

pub fn means_default(rating: &str) -> bool {
    ["D", "SD", "RD", "default"].iter().any(|word| rating.trim().eq_ignore_ascii_case(word))
}

pub fn means_withdrawn(rating: &str) -> bool {
    ["NR", "WR", "WD", "withdrawn", "not rated"].iter().any(|word| rating.trim().eq_ignore_ascii_case(word))
}
