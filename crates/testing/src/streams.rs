//! Random books of many shapes, and streams of events that move their capital in many ways.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::support::scale;
use crate::ties::{Features, Ties};
use crate::world::{drawn, merged};

pub const SEGMENTS: [&str; 3] = ["energy", "retail", "trade"];
const RATINGS: [&str; 5] = ["AA", "BBB", "BB", "B", "CCC"];

/// What a stream does, on top of chance.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Drift {
    Mixed,
    Downgrades,
    /// New loans in the last segment.
    Growth,
    /// The first segment's loans move to the last, so that ES stays nearly still while its parts move.
    Rotation,
    /// Loans grow and shrink in pairs, so that the mean loss stays still while its variance grows.
    Lumping,
    /// Loans on the few largest obligors change.
    Giants,
}

pub struct Stream {
    /// A config without limits.
    pub model: String,
    pub seed: u64,
    pub drift: Drift,
    /// Their originations, with today's exposures.
    pub loans: Vec<Value>,
    rng: StdRng,
    spread: f64,
    has_own_pds: bool,
    has_random_lgds: bool,
    /// The second half of a pair.
    due: Option<Value>,
    ties: Option<Ties>,
}

impl Stream {
    pub fn new(seed: u64) -> Self {
        Self::with(seed, None)
    }

    /// Its book also has groups, guarantees and the like, and its events change them.
    pub fn with_ties(seed: u64) -> Self {
        Self::with(seed, Some(Ties::new(seed)))
    }

    /// This many plain ones and this many with ties, each with a name that says how to get it again. `TAILWATCH_CASES` and
    /// `TAILWATCH_TIED` give other numbers, and `TAILWATCH_FIRST` another first seed.
    pub fn some(plain: u64, tied: u64) -> impl Iterator<Item = (String, Self)> {
        let first = scale("TAILWATCH_FIRST", 0);
        let plain = (first..first + scale("TAILWATCH_CASES", plain))
            .map(|seed| (format!("seed {seed}"), Self::new(seed)));
        let tied = (first..first + scale("TAILWATCH_TIED", tied))
            .map(|seed| (format!("seed {seed} with ties"), Self::with_ties(seed)));
        plain.chain(tied)
    }

    pub fn features(&self) -> Option<Features> {
        self.ties.as_ref().map(|ties| ties.features)
    }

    fn with(seed: u64, mut ties: Option<Ties>) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let drifts =
            [Drift::Mixed, Drift::Downgrades, Drift::Growth, Drift::Rotation, Drift::Lumping, Drift::Giants];
        let measure = if rng.random_bool(0.2) { "var" } else { "es" };
        let factor_correlation = *[0.0, 0.3, 0.7, 1.0].choose(&mut rng).unwrap();
        let confidence = *[0.99, 0.999, 0.999, 0.9997].choose(&mut rng).unwrap();
        let mut model = format!(
            "[model]\nmeasure = {measure:?}\nconfidence = {confidence}\nfactor_correlation = {factor_correlation:?}\n"
        );
        // CreditRisk+ carries no ties.
        let kind = match rng.random_range(0..10) {
            1 if ties.is_some() => 3,
            kind => kind,
        };
        model += match kind {
            0 => "dependence = { kind = \"student_t\", dof = 8 }\n",
            1 => "dependence = { kind = \"creditrisk_plus\" }\n",
            2 => "[countries]\nXA = { transfer_pd = 0.002 }\n",
            _ => "",
        };
        model += "[ratings]\nAA = 0.0002\nBBB = 0.002\nBB = 0.01\nB = 0.04\nCCC = 0.18\n[segments]\n";
        for segment in SEGMENTS {
            let correlation = *[0.0, 0.01, 0.1, 0.2, 0.2, 0.45].choose(&mut rng).unwrap();
            let setting = if kind == 1 {
                format!("factor_variance = {:?}", 4.0 * correlation)
            } else {
                format!("asset_correlation = {correlation:?}")
            };
            model += &format!("{segment} = {{ {setting} }}\n");
        }

        if let Some(ties) = &mut ties {
            model = ties.switch_on(&model);
        }

        let mut stream = Self {
            drift: drifts[seed as usize % drifts.len()],
            spread: *[0.0, 0.5, 1.0, 1.0, 1.5].choose(&mut rng).unwrap(),
            has_own_pds: rng.random_bool(0.2),
            has_random_lgds: rng.random_bool(0.15),
            loans: Vec::new(),
            due: None,
            seed,
            ties,
            model,
            rng,
        };
        let count = *[150, 600, 2000, 4000].choose(&mut stream.rng).unwrap();
        let used_segments = stream.rng.random_range(2..=3);
        for number in 0..count {
            stream.lend(SEGMENTS[number % used_segments]);
        }
        for _ in 0..*[0, 0, 1, 3, 12].choose(&mut stream.rng).unwrap() {
            stream.lend(SEGMENTS[0]);
            let size = count as f64 * stream.rng.random_range(0.5..8.0);
            let giant = stream.loans.last_mut().unwrap();
            *giant = merged(
                giant.take(),
                json!({"exposure": size, "rating": RATINGS[stream.rng.random_range(0..3)], "pd": null}),
            );
        }
        stream
    }

    fn grade(&mut self, place: usize) -> Value {
        let own = [0.0002, 0.002, 0.01, 0.04, 0.18][place] * self.rng.random_range(0.6..1.5);
        json!({"rating": RATINGS[place], "pd": self.has_own_pds.then_some(own)})
    }

    fn lend(&mut self, segment: &str) -> Value {
        let number = self.loans.len();
        let normal: f64 = (0..12).map(|_| self.rng.random::<f64>() - 0.5).sum();
        let place = self.rng.random_range(0..RATINGS.len());
        let loan = json!({
            "type": "loan_originated", "loan": format!("L{number}"), "obligor": format!("O{number}"), "segment": segment,
            "exposure": (1e4 * (self.spread * normal).exp()).round() / 100.0, "lgd": 0.5, "margin": self.rng.random_range(0.0..0.08),
            "lgd_sd": (self.has_random_lgds && number.is_multiple_of(3)).then_some(0.2),
            "group": format!("G{}", number / 7), "country": (["XA", "XB", "XB", "XC"][number % 4]), "desk": (["north", "south"][number / 3 % 2]),
        });
        let mut loan = merged(loan, self.grade(place));
        if let Some(ties) = &mut self.ties {
            loan = ties.protect(number, loan);
        }
        self.loans.push(loan.clone());
        loan
    }

    fn resize(&mut self, number: usize, change: impl FnOnce(f64) -> f64) -> Value {
        let exposure = change(self.loans[number]["exposure"].as_f64().unwrap()).max(0.0);
        self.loans[number]["exposure"] = json!(exposure);
        drawn(&format!("L{number}"), exposure)
    }

    fn migrate(&mut self, number: usize, notches: isize) -> Value {
        let place = RATINGS.iter().position(|rating| self.loans[number]["rating"] == *rating).unwrap();
        let grade = self.grade(place.saturating_add_signed(notches).min(RATINGS.len() - 1));
        self.loans[number]["rating"] = grade["rating"].clone();
        merged(json!({"type": "rating_migrated", "obligor": format!("O{number}")}), grade)
    }

    pub fn next_event(&mut self) -> Value {
        if let Some(event) = self.due.take() {
            return event;
        }
        let count = self.loans.len();
        let number = self.rng.random_range(0..count);
        if let Some(event) = self.ties.as_mut().and_then(|ties| ties.next_event(count)) {
            return event;
        }
        let obligor = format!("O{number}");
        let factor: f64 = self.rng.random_range(0.5..1.5);
        let drift = if self.rng.random_bool(0.8) { self.drift } else { Drift::Mixed };
        match (drift, self.rng.random_range(0..20)) {
            (Drift::Downgrades, _) => self.migrate(number, 1),
            (Drift::Growth, _) => self.lend(SEGMENTS[2]),
            (Drift::Rotation, _) => {
                let of_first = (number..count)
                    .chain(0..number)
                    .find(|other| self.loans[*other]["segment"] == SEGMENTS[0])
                    .unwrap_or(number);
                self.loans[of_first]["segment"] = json!(SEGMENTS[2]);
                json!({"type": "obligor_updated", "obligor": format!("O{of_first}"), "segment": SEGMENTS[2]})
            }
            (Drift::Lumping, _) => {
                let is_alike = |other: &usize| {
                    *other != number
                        && ["segment", "rating"]
                            .iter()
                            .all(|field| self.loans[*other][field] == self.loans[number][field])
                };
                let gaining = (0..count).find(is_alike).unwrap_or(number);
                let moved = self.loans[number]["exposure"].as_f64().unwrap();
                let emptied = self.resize(number, |_| 0.0);
                self.due = Some(self.resize(gaining, |exposure| exposure + moved));
                emptied
            }
            (Drift::Giants, choice) => {
                let mut by_size: Vec<usize> = (0..count).collect();
                by_size.select_nth_unstable_by_key(4, |other| {
                    std::cmp::Reverse(self.loans[*other]["exposure"].as_f64().unwrap().to_bits())
                });
                let giant = by_size[number % 4];
                match choice {
                    0 => self.migrate(giant, 1),
                    1 => self.migrate(giant, -1),
                    _ => self.resize(giant, |exposure| exposure * (1.0 + (factor - 1.0) / f64::from(choice))),
                }
            }
            (Drift::Mixed, 0..8) => self.resize(number, |exposure| exposure * factor),
            (Drift::Mixed, 8..11) => self.lend(SEGMENTS[number % 3]),
            (Drift::Mixed, 11..13) => self.migrate(number, 1),
            (Drift::Mixed, 13..15) => self.migrate(number, -1),
            (Drift::Mixed, 15) => json!({"type": "obligor_defaulted", "obligor": obligor}),
            (Drift::Mixed, 16) => {
                json!({"type": "obligor_updated", "obligor": obligor, "group": format!("G{}", number % 5), "country": "XA"})
            }
            (Drift::Mixed, _) => json!({"type": "loan_closed", "loan": format!("L{number}")}),
        }
    }
}
