//! Groups, guarantees, collateral, a cyclical LGD, migration, contagion and countries, at random, for a stream's book.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::world::merged;

const MIGRATION: &str = r#"[migration]
ratings = ["AA", "BBB", "BB", "B", "CCC"]
matrix = [
  [0.9398, 0.055, 0.004, 0.001, 0, 0.0002], [0.04, 0.9, 0.048, 0.008, 0.002, 0.002], [0.002, 0.06, 0.838, 0.08, 0.01, 0.01],
  [0, 0.005, 0.06, 0.845, 0.05, 0.04], [0, 0, 0.02, 0.12, 0.68, 0.18],
]
spreads = { AA = 0.004, BBB = 0.012, BB = 0.03, B = 0.05, CCC = 0.12 }
"#;

/// The first obligors guarantee many loans.
const BANKS: usize = 3;
/// Contagion links are among this many of the first obligors.
const LINKED: usize = 40;

#[derive(Debug, Clone, Copy)]
pub struct Features {
    pub groups: bool,
    pub guarantees: bool,
    pub cyclical_lgd: bool,
    pub migration: bool,
    pub contagion: bool,
    pub countries: bool,
}

pub struct Ties {
    pub features: Features,
    rng: StdRng,
}

impl Ties {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(!seed);
        let has_all = seed % 6 == 5;
        let mut draw = |chance| rng.random_bool(chance) || has_all;
        let features = Features {
            groups: draw(0.7),
            guarantees: draw(0.7),
            cyclical_lgd: draw(0.3),
            migration: draw(0.3),
            contagion: draw(0.3),
            countries: draw(0.3),
        };
        Self { features, rng }
    }

    /// The config with the features switched on.
    pub fn switch_on(&mut self, config: &str) -> String {
        let Features { groups, cyclical_lgd, migration, contagion, countries, .. } = self.features;
        let mut keys = String::from("[model]\n");
        let mut tables = String::from("[collateral]\nproperty = { haircut = 0.3, lgd = 0.15 }\n");
        if groups {
            keys += "groups = \"together\"\n";
        }
        if cyclical_lgd {
            keys += "lgd = \"frye_jacobs\"\n";
        }
        if migration {
            keys += "loss = \"migration\"\n";
            tables += MIGRATION;
        }
        if countries && !config.contains("[countries]") {
            tables += "[countries]\nXA = { transfer_pd = 0.0004 }\nXC = { transfer_pd = 0.003 }\n";
        }
        let mut links = std::collections::BTreeSet::new();
        while contagion && links.len() < 14 {
            let [from, to] = [LINKED / 3, LINKED].map(|count| self.rng.random_range(0..count));
            if from != to && links.insert((from, to)) {
                let probability = *[0.2, 0.5, 1.0].choose(&mut self.rng).unwrap();
                tables += &format!(
                    "[[contagion]]\nfrom = \"O{from}\"\nto = \"O{to}\"\nprobability = {probability:?}\n"
                );
            }
        }
        config.replacen("[model]\n", &keys, 1) + &tables
    }

    /// A bank, or an obligor that came shortly before.
    fn guarantor(&mut self, number: usize) -> Option<String> {
        let guarantor = if self.rng.random_bool(0.5) {
            self.rng.random_range(0..BANKS)
        } else {
            number.saturating_sub(self.rng.random_range(1..5))
        };
        (self.features.guarantees && guarantor != number).then(|| format!("O{guarantor}"))
    }

    /// The loan of the obligor with this number, with a maturity and perhaps with protection.
    pub fn protect(&mut self, number: usize, loan: Value) -> Value {
        let guarantor = self.guarantor(number).filter(|_| self.rng.random_bool(0.15));
        let cover = self.rng.random_bool(0.2).then(|| self.rng.random_range(0.2..2.0));
        let more = json!({
            "maturity": format!("{}-05-28", self.rng.random_range(2027..2036)),
            "group": (number % 28 < 14).then(|| format!("G{}", number / 4)),
            "guaranteed_share": guarantor.as_ref().map(|_| *[0.5, 1.0].choose(&mut self.rng).unwrap()),
            "guarantor": guarantor,
            "collateral": cover.map(|cover| cover * loan["exposure"].as_f64().unwrap()),
            "collateral_type": cover.map(|_| "property"),
        });
        merged(loan, more)
    }

    /// Now and then, a change to the ties of a book with this many loans.
    pub fn next_event(&mut self, count: usize) -> Option<Value> {
        let among = if self.rng.random_bool(0.2) { LINKED } else { count };
        let number = self.rng.random_range(0..among);
        let [loan, obligor] = ["L", "O"].map(|prefix| format!("{prefix}{number}"));
        let [group, other] = [0, 1].map(|_| format!("G{}", self.rng.random_range(0..among / 4)));
        Some(match self.rng.random_range(0..60) {
            0..4 => json!({"type": "guarantee_changed", "loan": loan, "guarantor": self.guarantor(number)}),
            4 => json!({"type": "guarantee_changed", "loan": loan, "guarantor": null}),
            5..8 => json!({
                "type": "collateral_revalued", "loan": loan, "collateral_type": "property",
                "collateral": self.rng.random_range(0.0..200.0),
            }),
            8 => json!({"type": "obligor_updated", "obligor": obligor, "leaves_group": true}),
            9 => json!({"type": "obligor_updated", "obligor": obligor, "group": group}),
            10 if group != other => json!({"type": "group_updated", "group": group, "parent_group": other}),
            11 => json!({"type": "group_updated", "group": group}),
            12 => json!({"type": "rating_migrated", "obligor": obligor, "rating": "BB"}),
            13 => json!({"type": "obligor_defaulted", "obligor": obligor}),
            _ => return None,
        })
    }
}
