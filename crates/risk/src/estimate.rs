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
