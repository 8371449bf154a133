//! The order of the ratings that a file has, and which of them mean default. It is known, shown by the file or given, and
//! never made up.

use tailwatch_risk::portfolio::{DEFAULT_RATING, are_alike};

use crate::error::option;
use crate::grades::{LETTER_GRADES, is_only_of_agencies, letter_grade, means_withdrawn, says_default};
use crate::words::split_words;

/// A higher number is a score or an id.
const MAX_NUMBERED_GRADE: f64 = 30.0;
/// Each is best first. A class is its spellings, without spaces, and a PD of the usual size. The class whose PD is 1 is default.
const CLASSES: [&[(&str, f64)]; 3] = [
    &[
        ("pass standard normal current performing", 0.005),
        ("watch watchlist passwatch", 0.02),
        ("specialmention oaem", 0.05),
        ("substandard", 0.2),
        ("doubtful", 0.5),
        ("loss", 1.0),
    ],
    &[("strong", 0.002), ("good", 0.008), ("satisfactory", 0.03), ("weak", 0.1)],
    &[
        ("verylowrisk", 0.001),
        ("lowrisk", 0.004),
        ("mediumrisk moderaterisk", 0.015),
        ("highrisk", 0.06),
        ("veryhighrisk", 0.2),
    ],
];

/// What the user has said of the scale.
#[derive(Debug, Clone, Default)]
pub struct GivenScale {
    /// Best first.
    pub grades: Option<Vec<String>>,
    pub default_grades: Option<Vec<String>>,
    /// What stands for no rating, besides `NR` and the like.
    pub unrated: Vec<String>,
}

impl GivenScale {
    pub(crate) fn is_unrated(&self, rating: &str) -> bool {
        is_among(rating, &self.unrated)
    }
}

/// A rating as a file has it.
#[derive(Debug, Clone)]
pub struct SeenRating {
    pub name: String,
    /// Of the rows that state one.
    pub mean_pd: Option<f64>,
}

impl SeenRating {
    pub fn named(name: &str) -> Self {
        Self { name: name.into(), mean_pd: None }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ScaleKind {
    Agency,
    Letters,
    Numbers,
    Classes,
    ByPd,
    Given,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Grade {
    pub name: String,
    /// Where the kind of scale suggests one.
    pub usual_pd: Option<f64>,
}

#[derive(Debug, Clone)]
pub struct Scale {
    pub kind: ScaleKind,
    /// Best first.
    pub grades: Vec<Grade>,
    pub default_grades: Vec<String>,
}

/// In any case and spacing.
pub fn is_among(name: &str, names: &[String]) -> bool {
    names.iter().any(|other| are_alike(name, other))
}

fn unpriced(names: impl IntoIterator<Item = String>) -> Vec<Grade> {
    names.into_iter().map(|name| Grade { name, usual_pd: None }).collect()
}

impl Scale {
    pub fn of_agencies() -> Self {
        let grades = LETTER_GRADES
            .iter()
            .map(|grade| Grade { name: grade.name.into(), usual_pd: Some(grade.usual_pd) });
        Self {
            kind: ScaleKind::Agency,
            grades: grades.collect(),
            default_grades: vec![DEFAULT_RATING.into()],
        }
    }

    /// `header` is the column's. An error says what is in doubt, and the option that settles it.
    pub fn recognise(seen: &[SeenRating], header: &str, given: &GivenScale) -> Result<Self, String> {
        let listed = given.grades.as_deref().unwrap_or_default();
        let named_defaults = given.default_grades.as_deref().unwrap_or_default();
        let is_default = |rating: &&SeenRating| {
            is_among(&rating.name, named_defaults)
                || (!is_among(&rating.name, listed)
                    && (says_default(&rating.name) || rating.mean_pd == Some(1.0)))
        };
        let mut default_grades = named_defaults.to_vec();
        let (defaults, mut rated): (Vec<&SeenRating>, Vec<&SeenRating>) = seen.iter().partition(is_default);
        default_grades.extend(
            defaults.iter().map(|rating| rating.name.clone()).filter(|name| !is_among(name, named_defaults)),
        );
        rated.retain(|rating| {
            !(means_withdrawn(&rating.name) || given.is_unrated(&rating.name))
                || is_among(&rating.name, listed)
        });
        if given.default_grades.is_none() && d_means_default(&rated, given)? {
            rated.retain(|rating| !are_alike(&rating.name, DEFAULT_RATING));
            if !is_among(DEFAULT_RATING, &default_grades) {
                default_grades.insert(0, DEFAULT_RATING.into());
            }
        }
        let (kind, grades) = order(&rated, header, given)?;
        for grade in grades.iter().filter(|grade| grade.usual_pd == Some(1.0)) {
            if given.default_grades.is_none() {
                default_grades.push(grade.name.clone());
            }
        }
        Ok(Self { kind, grades, default_grades })
    }
}

/// These ratings best first, if their order is known. Those that mean default or no rating are left out.
pub fn in_known_order(ratings: &[String], given: &GivenScale) -> Option<Vec<String>> {
    // Where `D` has a PD of its own to estimate, it is an ordinary grade.
    let given =
        GivenScale { default_grades: given.default_grades.clone().or(Some(Vec::new())), ..given.clone() };
    let seen: Vec<SeenRating> = ratings.iter().map(|name| SeenRating::named(name)).collect();
    let scale = Scale::recognise(&seen, "rating", &given).ok()?;
    let place = |rating: &SeenRating| match scale.kind {
        ScaleKind::Agency => letter_grade(&rating.name),
        _ => scale.grades.iter().position(|grade| are_alike(&grade.name, &rating.name)),
    };
    let mut names: Vec<&SeenRating> = seen.iter().filter(|rating| place(rating).is_some()).collect();
    names.sort_by_key(|rating| place(rating));
    Some(names.into_iter().map(|rating| rating.name.clone()).collect())
}

/// Whether these are a supervisor's classes, such as Pass, Substandard and Loss. `Standard` alone could be anything.
pub fn are_supervisory_classes(names: &[String]) -> bool {
    let seen: Vec<SeenRating> = names.iter().map(|name| SeenRating::named(name)).collect();
    let is_criticised = |grade: &Grade| grade.usual_pd.is_some_and(|pd| (0.05..0.5).contains(&pd));
    as_classes(&seen.iter().collect::<Vec<_>>(), CLASSES[0], "")
        .is_some_and(|grades| grades.iter().any(is_criticised))
}

fn is_agency_scale(rated: &[&SeenRating]) -> bool {
    let is_top_letter = |rating: &&SeenRating| {
        letter_grade(&rating.name).is_some_and(|grade| grade < LETTER_GRADES.len() - 1)
    };
    rated.iter().all(|rating| letter_grade(&rating.name).is_some())
        && (rated.iter().any(|rating| is_only_of_agencies(&rating.name)) || rated.iter().all(is_top_letter))
}

/// On a scale that has no `D` yet, it says what a later one will mean.
fn d_means_default(rated: &[&SeenRating], given: &GivenScale) -> Result<bool, String> {
    let (ds, others): (Vec<&SeenRating>, Vec<&SeenRating>) =
        rated.iter().partition(|rating| are_alike(&rating.name, DEFAULT_RATING));
    if let Some(listed) = &given.grades {
        let is_lettered = listed.iter().all(|grade| letter_place(grade).is_some());
        return Ok(!is_among(DEFAULT_RATING, listed) && (!ds.is_empty() || !is_lettered));
    }
    let is_lettered = !others.is_empty() && others.iter().all(|rating| letter_place(&rating.name).is_some());
    let Some(d) = ds.first() else { return Ok(!is_lettered || is_agency_scale(&others)) };
    let goes_past_d =
        others.iter().any(|rating| letter_place(&rating.name).is_some_and(|(letter, _)| letter >= b'D'));
    let is_of_agencies =
        others.iter().any(|rating| is_only_of_agencies(&rating.name) && letter_place(&rating.name).is_none());
    if is_of_agencies {
        Ok(true)
    } else if (is_lettered && goes_past_d) || d.mean_pd.is_some_and(|pd| pd < 0.5) {
        Ok(false)
    } else if !is_lettered && !others.is_empty() {
        Ok(true)
    } else {
        Err("`D` could mean default or be an ordinary grade; give --default-grades D if it means default, or else --default-grades ''".into())
    }
}

fn order(rated: &[&SeenRating], header: &str, given: &GivenScale) -> Result<(ScaleKind, Vec<Grade>), String> {
    if let Some(listed) = &given.grades {
        if let Some(missing) = rated.iter().find(|rating| !is_among(&rating.name, listed)) {
            return Err(format!("--grades lacks {:?}; add it there, or to --default-grades", missing.name));
        }
        let named_defaults = given.default_grades.as_deref().unwrap_or_default();
        return Ok((
            ScaleKind::Given,
            unpriced(listed.iter().filter(|grade| !is_among(grade, named_defaults)).cloned()),
        ));
    }
    if is_agency_scale(rated) {
        return Ok((ScaleKind::Agency, Scale::of_agencies().grades));
    }
    // Letters that begin late, such as H, M and L, stand for words.
    let begins_early =
        rated.iter().any(|rating| letter_place(&rating.name).is_some_and(|(letter, _)| letter <= b'D'));
    if let Some(grades) = sorted_by(rated, |rating| letter_place(&rating.name)).filter(|_| begins_early) {
        return Ok((ScaleKind::Letters, unpriced(grades)));
    }
    if let Some(grades) = CLASSES.iter().find_map(|classes| as_classes(rated, classes, header)) {
        return Ok((ScaleKind::Classes, grades));
    }
    let by_number = by_number(rated);
    if let Some(by_pd) = sorted_by(rated, |rating| rating.mean_pd) {
        // A thin grade's mean can be out of line, so the PDs of a numbered scale only say which end is the best.
        let Some(mut grades) = by_number else { return Ok((ScaleKind::ByPd, unpriced(by_pd))) };
        let place = |grade: Option<&String>| by_pd.iter().position(|other| Some(other) == grade);
        if place(grades.first()) > place(grades.last()) {
            grades.reverse();
        }
        return Ok((ScaleKind::ByPd, unpriced(grades)));
    }
    let odd: Vec<&str> =
        rated.iter().map(|rating| rating.name.as_str()).filter(|name| letter_grade(name).is_none()).collect();
    if 3 * odd.len() < rated.len() && rated.iter().any(|rating| is_only_of_agencies(&rating.name)) {
        let [unrated, defaults] = [("unrated", ""), ("default-grades", "D,")]
            .map(|(flag, more)| option(flag, &format!("{more}{}", odd.join(","))));
        return Err(format!(
            "the agencies' scales, which the other ratings are on, lack {odd:?}; give {unrated} if that is no rating, {defaults} if it means default, or the whole scale with --grades"
        ));
    }
    let is_score = split_words(header).iter().any(|word| word == "score" || word == "numeric");
    match by_number {
        Some(grades) if !is_score => Ok((ScaleKind::Numbers, unpriced(grades))),
        _ if rated.len() == 1 => Ok((ScaleKind::Given, unpriced([rated[0].name.clone()]))),
        in_order => {
            let names = in_order.unwrap_or_else(|| rated.iter().map(|rating| rating.name.clone()).collect());
            Err(format!(
                "the order of the ratings is not known; give them best first, as in {}",
                option("grades", &names.join(","))
            ))
        }
    }
}

/// Nothing unless every rating has a key.
fn sorted_by<K: PartialOrd>(
    rated: &[&SeenRating],
    key: impl Fn(&SeenRating) -> Option<K>,
) -> Option<Vec<String>> {
    let mut keyed: Vec<(K, &String)> =
        rated.iter().map(|rating| Some((key(rating)?, &rating.name))).collect::<Option<_>>()?;
    keyed.sort_by(|a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal));
    Some(keyed.into_iter().map(|(_, name)| name.clone()).collect())
}

/// Where `+`, nothing and `-` stand among a grade's notches.
fn sign_place(sign: &str) -> Option<i32> {
    ["+", "", "-"].iter().position(|known| *known == sign.trim()).map(|place| place as i32 - 1)
}

/// The letter and the sub-grade of `A`, `B+` or `G5`. `AA` comes before `A`, and `HR`, for high risk, after all.
fn letter_place(rating: &str) -> Option<(u8, i32)> {
    let upper = rating.trim().to_ascii_uppercase();
    let upper =
        upper.strip_prefix("GRADE").map_or(upper.as_str(), |rest| rest.trim_start_matches([' ', '_']));
    let (letters, rest) =
        upper.split_at(upper.find(|c: char| !c.is_ascii_alphabetic()).unwrap_or(upper.len()));
    let letter = match letters.as_bytes() {
        b"AAA" => b'A' - 2,
        b"AA" => b'A' - 1,
        b"HR" => b'Z',
        [letter @ b'A'..=b'M'] => *letter,
        _ => return None,
    };
    Some((letter, sign_place(rest).or_else(|| rest.trim().parse::<u8>().ok().map(i32::from))?))
}

/// In the order of their numbers, if they are like `3`, `R12`, `4+`, `5b` or `6 - Watch` and begin alike.
fn by_number(rated: &[&SeenRating]) -> Option<Vec<String>> {
    let start = |name: &str| name.find(|c: char| c.is_ascii_digit());
    let first = &rated.first()?.name;
    let prefix = &first[..start(first)?];
    sorted_by(rated, |rating| {
        let (own_prefix, rest) = rating.name.split_at(start(&rating.name)?);
        let (digits, suffix) =
            rest.split_at(rest.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(rest.len()));
        let number = digits
            .trim_end_matches('.')
            .parse::<f64>()
            .ok()
            .filter(|number| *number <= MAX_NUMBERED_GRADE)?;
        (own_prefix.eq_ignore_ascii_case(prefix) && prefix != "-")
            .then(|| (number, sign_place(suffix).unwrap_or(0), suffix.to_lowercase()))
    })
}

/// `High` is a class of risk only under a header that says so, since it could be one of quality.
fn as_classes(rated: &[&SeenRating], classes: &[(&str, f64)], header: &str) -> Option<Vec<Grade>> {
    let is_of_risk = split_words(header).iter().any(|word| word == "risk");
    let class = |name: &str| {
        let joined: String =
            split_words(name).into_iter().filter(|word| word.parse::<u32>().is_err()).collect();
        let is_spelling = |spelling: &str| {
            spelling == joined || (is_of_risk && spelling.strip_suffix("risk") == Some(&joined))
        };
        classes.iter().position(|(spellings, _)| spellings.split(' ').any(is_spelling))
    };
    let names = sorted_by(rated, |rating| class(&rating.name))?;
    Some(
        names
            .into_iter()
            .map(|name| Grade { usual_pd: class(&name).map(|place| classes[place].1), name })
            .collect(),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    /// As `grades | default grades`.
    fn recognised(names: &str) -> Result<String, String> {
        let seen: Vec<_> = names.split(',').map(SeenRating::named).collect();
        let scale = Scale::recognise(&seen, "rating", &GivenScale::default())?;
        let grades: Vec<&str> = scale.grades.iter().map(|grade| grade.name.as_str()).collect();
        Ok(format!("{} | {}", grades.join(","), scale.default_grades.join(",")))
    }

    #[test]
    fn known_scales_come_in_their_true_order() {
        for (names, scale) in [
            ("BB+ *+,(P)Baa3,A-u,BBB (high),AA/Stable,SD,D,NR", "AAA,AA,A,BBB,BB,B,CCC | D,SD"),
            ("G,D,A,C", "A,C,D,G | "),
            ("G1,A2,B1,A10,D3", "A2,A10,B1,D3,G1 | "),
            ("HR,A,E,AA,D", "AA,A,D,E,HR | "),
            ("C-,C+,C,A", "A,C+,C,C- | "),
            ("10,2,4-,4+,D", "2,4+,4-,10 | D"),
            ("R10,R9", "R9,R10 | D"),
            (
                "Loss,Pass,Doubtful,Special Mention,Sub-standard",
                "Pass,Special Mention,Sub-standard,Doubtful,Loss | D,Loss",
            ),
            ("Weak,Default,Strong", "Strong,Weak | D,Default"),
        ] {
            assert_eq!(recognised(names).as_deref(), Ok(scale));
        }
    }

    #[test]
    fn no_order_is_made_up() {
        for names in ["Red,Green,Amber", "H,M,L", "High,Low", "700,650", "BBB,7"] {
            assert!(recognised(names).unwrap_err().contains("--grades"), "{names}");
        }
        assert!(recognised("A,B,C,D").unwrap_err().contains("--default-grades D"));
    }
}
