//! Obligors' ratings over time, cleaned, and counted for the two estimates of the transition matrix.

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
}

#[derive(Debug, Default)]
pub struct History {
    /// Best first.
    pub ratings: Vec<String>,
    pub treatment: Treatment,
    /// Each obligor's grades, with their days.
    paths: IndexMap<String, Vec<(i32, RatingState)>>,
}

impl History {
    pub fn new(ratings: Vec<String>) -> Self {
        Self { ratings, ..Self::default() }
    }

    pub fn push(&mut self, obligor: &str, day: i32, grade: RatingState) {
        self.treatment.observations += 1;
        self.paths.entry(obligor.into()).or_default().push((day, grade));
    }

    /// Call it once, after the last `push`.
    pub fn clean(&mut self) {
        for path in self.paths.values_mut() {
            path.sort_by_key(|(day, grade)| (*day, *grade == RatingState::Default));
            let given = path.len();
            *path = path.chunk_by(|a, b| a.0 == b.0).filter_map(|same| same.last().copied()).collect();
            self.treatment.duplicate_dates += (given - path.len()) as u64;
            self.treatment.withdrawn +=
                path.iter().filter(|entry| entry.1 == RatingState::Withdrawn).count() as u64;
            let revived = |pair: &&[(i32, RatingState)]| {
                matches!((pair[0].1, pair[1].1), (RatingState::Default, RatingState::Rated(_)))
            };
            self.treatment.rated_after_default += path.windows(2).filter(revived).count() as u64;
        }
    }

    /// The first day and the last.
    pub fn span(&self) -> Option<(i32, i32)> {
        let days = || self.paths.values().flatten().map(|entry| entry.0);
        days().min().zip(days().max())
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
        let (mut counts, first) =
            (vec![vec![0; self.ratings.len() + 1]; self.ratings.len()], self.span().map_or(0, |span| span.0));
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
        for (start, end) in
            (0..500).map(|year| (anniversary(year), anniversary(year + 1))).take_while(|year| year.1 <= last)
        {
            for path in self.paths.values() {
                let (before, later) = path.split_at(path.partition_point(|entry| entry.0 <= start));
                let Some((_, RatingState::Rated(from))) = before.last().copied() else { continue };
                let mut within = later.iter().take_while(|entry| entry.0 <= end).map(|entry| entry.1);
                let to = within
                    .clone()
                    .find(|grade| *grade == RatingState::Default)
                    .or(within.by_ref().last())
                    .unwrap_or(RatingState::Rated(from));
                self.column(to).into_iter().for_each(|to| counts[from][to] += 1);
            }
        }
        counts
    }

    pub fn durations(&self, last: i32) -> Durations {
        let mut found = Durations::new(self.ratings.len());
        for path in self.paths.values() {
            let ends = path.iter().skip(1).copied().chain([(last, RatingState::Withdrawn)]);
            for ((since, grade), (until, next)) in path.iter().copied().zip(ends) {
                let RatingState::Rated(from) = grade else { continue };
                found.years[from] += f64::from((until.min(last) - since).max(0)) / YEAR_DAYS;
                self.column(next)
                    .filter(|to| *to != from && until <= last)
                    .into_iter()
                    .for_each(|to| found.moves[from][to] += 1);
            }
        }
        found
    }
}
