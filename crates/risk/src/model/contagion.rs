//! `[[contagion]]`: one obligor's default brings down another with some probability, and so on down the chain.
//!
//! ```text
//! reach(b) = P(some chain of links from the defaulted obligor to b fires)        each link fires by itself
//! ```

use hashbrown::HashMap;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;
use serde::Deserialize;

use crate::setting::{SettingError, require};

const MAX_LINKS: usize = 100_000;

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub from: String,
    pub to: String,
    pub probability: f64,
}

pub fn validate_links(links: &[Link]) -> Result<(), SettingError> {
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

/// The chance that this obligor's default reaches each other one. It is exact unless two chains meet, and then
/// it is simulated.
pub fn reach_of<'a>(all_links: &'a [Link], first: &'a str) -> HashMap<&'a str, f64> {
    const TRIALS: usize = 20_000;
    let mut links: HashMap<&str, Vec<&Link>> = HashMap::new();
    for link in all_links {
        links.entry(&link.from).or_default().push(link);
    }
    // Follows the links that `pass` lets through, and says whether any led to one that was reached already.
    let spread = |pass: &mut dyn FnMut(&Link) -> f64| {
        let mut reached = HashMap::from([(first, 1.0)]);
        let mut next = vec![first];
        let mut met = false;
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
            for obligor in hit.into_keys() {
                *reach.entry(obligor).or_default() += 1.0 / TRIALS as f64;
            }
        }
    }
    reach
}
