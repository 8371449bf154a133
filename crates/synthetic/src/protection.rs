//! The made-up bank's collateral and guarantees. They have a random generator of their own, so the rest of the bank is the same with them
//! and without.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

const SECURED_SHARE: f64 = 0.2;
/// With the loans that are guaranteed within a group, this comes to a tenth.
const SHARE_WITH_STRONG_GUARANTOR: f64 = 0.08;
const GUARANTEED_SHARES: [f64; 4] = [0.5, 0.8, 0.8, 1.0];

pub struct Protector {
    pub rng: Xoshiro256PlusPlus,
    collateral_types: Vec<String>,
    /// Customers that each guarantee many loans, as banks and schemes do.
    pub strong_guarantors: Vec<usize>,
}

/// A customer, and the share of a loan that it guarantees.
pub type Guaranteed = (usize, f64);

impl Protector {
    pub fn new(seed: u64, collateral_types: Vec<String>, strong_guarantors: Vec<usize>) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        // Far ahead of where the bank's own generator will ever be.
        rng.long_jump();
        Self { rng, collateral_types, strong_guarantors }
    }

    /// The type of a new loan's collateral, if it has any.
    pub fn collateral_type(&mut self) -> Option<String> {
        let is_secured = self.rng.random_bool(SECURED_SHARE);
        self.collateral_types.choose(&mut self.rng).filter(|_| is_secured).cloned()
    }

    pub fn collateral_value(&mut self, loan_amount: f64) -> f64 {
        (loan_amount * self.rng.random_range(0.5..1.7)).round()
    }

    /// For a new loan: one from a strong guarantor, now and then.
    pub fn occasional_guarantee(&mut self, borrower: usize) -> Option<Guaranteed> {
        if self.rng.random_bool(SHARE_WITH_STRONG_GUARANTOR) { self.strong_guarantee(borrower) } else { None }
    }

    /// Nothing if the lot falls on the borrower itself.
    pub fn strong_guarantee(&mut self, borrower: usize) -> Option<Guaranteed> {
        let guarantor = *self.strong_guarantors.choose(&mut self.rng).filter(|other| **other != borrower)?;
        Some((guarantor, *GUARANTEED_SHARES.choose(&mut self.rng)?))
    }
}
