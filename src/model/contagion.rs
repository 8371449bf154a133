//! `[[contagion]]`: one obligor's default brings down another with some probability, and so on down the chain.

use hashbrown::HashMap;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;

use super::credit::Model;

use crate::setting::{SettingError, require};

const MAX_LINKS: usize = 100_000;

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub from: String,
    pub to: String,
    pub probability: f64,
}

pub fn validate(links: &[Link]) -> Result<(), SettingError> {
    require(links.len() <= MAX_LINKS, &["contagion"], format!("at most {MAX_LINKS} links are allowed"))?;
    let mut seen = hashbrown::HashSet::new();
    for (index, link) in links.iter().enumerate() {
        let index = index.to_string();
        require(
            (0.0..=1.0).contains(&link.probability),
            &["contagion", &index, "probability"],
            "must be a fraction from 0 to 1",
        )?;
        require(link.from != link.to, &["contagion", &index, "to"], "an obligor cannot infect itself")?;
        require(
            seen.insert((&link.from, &link.to)),
            &["contagion", &index],
            "an earlier link has the same two obligors",
        )?;
    }
    Ok(())
}

impl Model {
    /// The chance that this obligor's default reaches each other one. It is exact unless two chains meet, and then
    /// it is simulated.
    pub fn reach_of<'a>(&'a self, first: &'a str) -> HashMap<&'a str, f64> {
        const TRIALS: usize = 20_000;
        let mut links: HashMap<&str, Vec<&Link>> = HashMap::new();
        self.definition.contagion.iter().for_each(|link| links.entry(&link.from).or_default().push(link));
        // Follows the links that `pass` lets through, and says whether any led to one that was reached already.
        let spread = |pass: &mut dyn FnMut(&Link) -> f64| {
            let (mut reached, mut next, mut met) = (HashMap::from([(first, 1.0)]), vec![first], false);
            while let Some(from) = next.pop() {
                for link in links.get(from).into_iter().flatten().filter(|link| link.to != first) {
                    let chance = reached[from] * pass(link);
                    met |= reached.contains_key(link.to.as_str());
                    if chance > 0.0 && reached.try_insert(&link.to, chance).is_ok() {
                        next.push(&link.to);
                    }
                }
            }
            reached.remove(first);
            (reached, met)
        };
        let (mut reach, met) = spread(&mut |link| link.probability);
        if met {
            let mut rng = Xoshiro256PlusPlus::seed_from_u64(0);
            reach.clear();
            for _ in 0..TRIALS {
                let (hit, _) = spread(&mut |link| f64::from(rng.random_bool(link.probability)));
                hit.into_keys().for_each(|obligor| *reach.entry(obligor).or_default() += 1.0 / TRIALS as f64);
            }
        }
        reach
    }
}
