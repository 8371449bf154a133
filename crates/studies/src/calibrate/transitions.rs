//! The one-year transition matrix.
//!
//! ```text
//! cohort     P_ij = N_ij / N_i                          with Clopper–Pearson intervals
//! duration   P = exp(Λ),  Λ_ij = N_ij / years in i      with intervals from Jeffreys' posterior of each Λ_ij
//! ```

use nalgebra::DMatrix;
use rand::{RngExt, SeedableRng};
use rand_distr::Gamma;
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Serialize;
use statrs::distribution::{Beta, ContinuousCDF};

use super::interval::Interval;

/// A rating with fewer obligor-years than this gets no row.
const MIN_YEARS: f64 = 10.0;
const DRAWS: usize = 1000;

/// Each row has an entry for each rating, and last for default. One with too little data is null.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Matrix {
    pub obligor_years: Vec<f64>,
    pub rows: Vec<Option<Vec<Interval>>>,
}

impl Matrix {
    /// Takes out a rating's row and column.
    pub fn remove(&mut self, state: usize) {
        self.obligor_years.remove(state);
        self.rows.remove(state);
        for row in self.rows.iter_mut().flatten() {
            row.remove(state);
        }
    }

    pub fn of_cohorts(counts: &[Vec<u64>]) -> Self {
        let obligor_years: Vec<f64> = counts.iter().map(|row| row.iter().sum::<u64>() as f64).collect();
        let row = |(row, all): (&Vec<u64>, &f64)| {
            let entry = |count: f64| Interval {
                value: count / all,
                low: Beta::new(count, all - count + 1.0).map_or(0.0, |law| law.inverse_cdf(0.025)),
                high: Beta::new(count + 1.0, all - count).map_or(1.0, |law| law.inverse_cdf(0.975)),
            };
            (*all >= MIN_YEARS).then(|| row.iter().map(|count| entry(*count as f64)).collect())
        };
        Self { rows: counts.iter().zip(&obligor_years).map(row).collect(), obligor_years }
    }
}

/// The years spent in each rating, and the moves out of it.
#[derive(Debug, Clone)]
pub struct Durations {
    pub years: Vec<f64>,
    pub moves: Vec<Vec<u64>>,
}

impl Durations {
    pub fn new(ratings: usize) -> Self {
        Self { years: vec![0.0; ratings], moves: vec![vec![0; ratings + 1]; ratings] }
    }

    /// Counts a rating that has too few years under the next worse one, or the worst under the one before, until none is left. Gives
    /// each of the former ratings its new place. One that nobody ever had gets none.
    pub fn pool_thin(&mut self) -> Vec<Option<usize>> {
        let mut places: Vec<Option<usize>> = (0..self.years.len()).map(Some).collect();
        let is_unused = |pooled: &Self, state: usize| {
            pooled.years[state] == 0.0 && pooled.moves.iter().all(|row| row[state] == 0)
        };
        while self.years.len() > 1 {
            let mut states = 0..self.years.len();
            let unused = states.clone().find(|state| is_unused(self, *state));
            let Some(thin) = unused.or_else(|| states.find(|state| self.years[*state] < MIN_YEARS)) else {
                break;
            };
            let into = thin.min(self.years.len() - 2);
            self.merge(thin, into);
            for place in &mut places {
                *place = match *place {
                    Some(state) if state == thin => unused.is_none().then_some(into),
                    other => other.map(|state| state - usize::from(state > thin)),
                };
            }
        }
        places
    }

    /// `into` is a place among the states that are left.
    fn merge(&mut self, state: usize, into: usize) {
        let years = self.years.remove(state);
        self.years[into] += years;
        for (to, count) in self.moves.remove(state).into_iter().enumerate() {
            self.moves[into][to] += count;
        }
        for row in &mut self.moves {
            let count = row.remove(state);
            row[into] += count;
        }
        self.moves[into][into] = 0;
    }

    pub fn estimate(&self) -> Matrix {
        let size = self.years.len();
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let matrix = |count: &mut dyn FnMut(f64) -> f64| {
            let is_open = |i: usize, j: usize| {
                i != j
                    && i < size
                    && self.years[i] > 0.0
                    && (j == size || self.years[j] > 0.0 || self.moves[i][j] > 0)
            };
            let mut rates = DMatrix::from_fn(size + 1, size + 1, |i, j| {
                if is_open(i, j) { count(self.moves[i][j] as f64) / self.years[i] } else { 0.0 }
            });
            rates.set_diagonal(&-rates.column_sum());
            rates.exp()
        };
        let best = matrix(&mut |count| count);
        let draws: Vec<DMatrix<f64>> = (0..DRAWS)
            .map(|_| matrix(&mut |count| Gamma::new(count + 0.5, 1.0).map_or(count, |law| rng.sample(law))))
            .collect();
        let entry = |i: usize, j: usize| {
            let mut values: Vec<f64> = draws.iter().map(|draw| draw[(i, j)].clamp(0.0, 1.0)).collect();
            let value = best[(i, j)].clamp(0.0, 1.0);
            values.sort_by(f64::total_cmp);
            Interval {
                value,
                low: values[DRAWS / 40].min(value),
                high: values[DRAWS - 1 - DRAWS / 40].max(value),
            }
        };
        let row = |i: usize| (self.years[i] >= MIN_YEARS).then(|| (0..=size).map(|j| entry(i, j)).collect());
        Matrix { obligor_years: self.years.clone(), rows: (0..size).map(row).collect() }
    }
}
