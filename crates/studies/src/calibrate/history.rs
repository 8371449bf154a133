//! Obligors' ratings over time, cleaned, and counted for the two estimates of the transition matrix.
//!
//! ```text
//! cohorts     N[i][j] = the obligors rated i at the start of a year and j at its end
//! durations   N[i][j] = the moves from i to j        R[i] = the years spent in i
//! ```

use indexmap::IndexMap;
use serde::Serialize;

use super::transitions::Durations;

const YEAR_DAYS: f64 = 365.25;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RatingState {
    /// An index in the history's ratings.
    Rated(usize),
    Default,
    Withdrawn,
}

/// What was done to the history as given.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize)]
pub struct Treatment {
    pub observations: u64,
    /// Of an obligor's ratings on one date the last counts, unless another is a default.
    pub duplicate_dates: u64,
    /// The obligor leaves the sample on that date, and the cohort of that year.
    pub withdrawn: u64,
    /// Read as their letter grade or alias.
    pub notched: u64,
    /// Each starts a new life. The default still counts.
    pub rated_after_default: u64,
    /// The withdrawal is passed over: the obligor keeps its last rating until it defaults.
    pub defaults_after_withdrawal: u64,
}

#[derive(Debug, Default)]
pub struct History {
    /// Best first.
    pub ratings: Vec<String>,
    pub treatment: Treatment,
    /// By obligor.
    paths: IndexMap<String, Vec<DatedRating>>,
}

#[derive(Debug, Clone, Copy)]
struct DatedRating {
    day: i32,
    grade: RatingState,
}

impl History {
    pub fn new(ratings: Vec<String>) -> Self {
        Self { ratings, ..Self::default() }
    }

    pub fn push(&mut self, obligor: &str, day: i32, grade: RatingState) {
        self.treatment.observations += 1;
        self.paths.entry(obligor.into()).or_default().push(DatedRating { day, grade });
    }

    /// Call it once, after the last `push`.
    pub fn clean(&mut self) {
        for path in self.paths.values_mut() {
            path.sort_by_key(|entry| (entry.day, entry.grade == RatingState::Default));
            let given = path.len();
            *path = path.chunk_by(|a, b| a.day == b.day).filter_map(|same| same.last().copied()).collect();
            self.treatment.duplicate_dates += (given - path.len()) as u64;
            path.dedup_by(|next, kept| {
                next.grade == RatingState::Withdrawn && kept.grade == RatingState::Withdrawn
            });
            // Ratings are often withdrawn just before a default. Leaving such obligors out would understate every PD.
            let hides_default = |three: &[DatedRating]| {
                matches!(
                    [three[0].grade, three[1].grade, three[2].grade],
                    [RatingState::Rated(_), RatingState::Withdrawn, RatingState::Default]
                )
            };
            while let Some(place) = path.windows(3).position(hides_default) {
                path.remove(place + 1);
                self.treatment.defaults_after_withdrawal += 1;
            }
            self.treatment.withdrawn +=
                path.iter().filter(|entry| entry.grade == RatingState::Withdrawn).count() as u64;
            let revived = |pair: &&[DatedRating]| {
                matches!((pair[0].grade, pair[1].grade), (RatingState::Default, RatingState::Rated(_)))
            };
            self.treatment.rated_after_default += path.windows(2).filter(revived).count() as u64;
        }
    }

    fn days(&self) -> impl Iterator<Item = i32> {
        self.paths.values().flatten().map(|entry| entry.day)
    }

    pub fn last_day(&self) -> Option<i32> {
        self.days().max()
    }

    fn column(&self, grade: RatingState) -> Option<usize> {
        match grade {
            RatingState::Rated(rating) => Some(rating),
            RatingState::Default => Some(self.ratings.len()),
            RatingState::Withdrawn => None,
        }
    }

    /// By rating at the start of a year, the count in each state at its end. The years run on from the first day.
    pub fn cohorts(&self, last: i32) -> Vec<Vec<u64>> {
        let mut counts = vec![vec![0; self.ratings.len() + 1]; self.ratings.len()];
        let first = self.days().min().unwrap_or(0);
        let date =
            |day: i32| jiff::civil::Date::constant(1970, 1, 1).saturating_add(jiff::Span::new().days(day));
        let anniversary = |years: i32| {
            first
                + (date(first)
                    .saturating_add(jiff::Span::new().years(years))
                    .duration_since(date(first))
                    .as_hours()
                    / 24) as i32
        };
        for year in 0..500 {
            let start = anniversary(year);
            let end = anniversary(year + 1);
            if end > last {
                break;
            }
            for path in self.paths.values() {
                let (before, later) = path.split_at(path.partition_point(|entry| entry.day <= start));
                let Some(DatedRating { grade: RatingState::Rated(from), .. }) = before.last().copied() else {
                    continue;
                };
                let mut within = later.iter().take_while(|entry| entry.day <= end).map(|entry| entry.grade);
                let to = within
                    .clone()
                    .find(|grade| *grade == RatingState::Default)
                    .or(within.by_ref().last())
                    .unwrap_or(RatingState::Rated(from));
                if let Some(to) = self.column(to) {
                    counts[from][to] += 1;
                }
            }
        }
        counts
    }

    pub fn durations(&self, last: i32) -> Durations {
        let mut found = Durations::new(self.ratings.len());
        for path in self.paths.values() {
            let ends = path
                .iter()
                .skip(1)
                .copied()
                .chain([DatedRating { day: last, grade: RatingState::Withdrawn }]);
            for (DatedRating { day: since, grade }, DatedRating { day: until, grade: next }) in
                path.iter().copied().zip(ends)
            {
                let RatingState::Rated(from) = grade else { continue };
                found.years[from] += f64::from((until.min(last) - since).max(0)) / YEAR_DAYS;
                if let Some(to) = self.column(next).filter(|to| *to != from && until <= last) {
                    found.moves[from][to] += 1;
                }
            }
        }
        found
    }
}
