//! A figure with its error, which both engines give.

/// A figure and how far it may be from the model's true one.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Estimate {
    pub value: f64,
    /// From having finitely many scenarios.
    pub sampling: f64,
    /// From having finitely many frequencies.
    pub grid: f64,
}

impl Estimate {
    pub fn error(&self) -> f64 {
        self.sampling + self.grid
    }

    pub fn times(self, factor: f64) -> Self {
        Self {
            value: self.value * factor,
            sampling: self.sampling * factor.abs(),
            grid: self.grid * factor.abs(),
        }
    }
}

impl std::ops::Add for Estimate {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self {
            value: self.value + other.value,
            sampling: self.sampling + other.sampling,
            grid: self.grid + other.grid,
        }
    }
}

/// Runs of scenarios whose spread shows a sampling error.
pub const BLOCKS: usize = 8;
/// Standard errors in a stated sampling error: Student's 95% with the blocks' seven degrees of freedom.
pub const COVERAGE: f64 = 2.4;

/// The error of a contribution, in a form that adds up: obligors' errors that have opposite signs cancel in their segment's.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct ContributionError {
    /// What each block of scenarios changes, scaled so that the sampling error is the root of their squares' sum.
    pub blocks: [f64; BLOCKS],
    /// What each other way to read the transform changes. The largest counts.
    pub checks: [f64; 3],
    /// What could move to other obligors if the outcomes near VaR were in another order.
    pub reordering: f64,
    /// The rest, whose sign is unknown.
    pub other: f64,
}

impl ContributionError {
    pub fn value(&self) -> f64 {
        self.around(0.0).error()
    }

    pub fn around(&self, contribution: f64) -> Estimate {
        let sampling = self.blocks.iter().map(|change| change * change).sum::<f64>().sqrt();
        let checks = self.checks.iter().fold(0.0, |most: f64, change| most.max(change.abs()));
        Estimate { value: contribution, sampling, grid: checks + self.reordering + self.other }
    }

    /// For a part of the book. It can gain by reordering only what the rest of the `whole` can lose.
    pub fn within(&self, whole: &Self) -> Self {
        Self { reordering: self.reordering.min((whole.reordering - self.reordering).max(0.0)), ..*self }
    }

    /// Of this many obligors that are alike.
    pub fn times(&self, count: f64) -> Self {
        Self {
            blocks: self.blocks.map(|change| count * change),
            checks: self.checks.map(|change| count * change),
            reordering: count * self.reordering,
            other: count * self.other,
        }
    }

    pub fn add(&mut self, other: &Self) {
        for (sum, change) in
            self.blocks.iter_mut().zip(other.blocks).chain(self.checks.iter_mut().zip(other.checks))
        {
            *sum += change;
        }
        self.reordering += other.reordering;
        self.other += other.other;
    }
}
