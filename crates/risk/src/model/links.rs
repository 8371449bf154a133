//! `[[contagion]]`: the config's links, by the ids at their ends.

use hashbrown::HashMap;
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

fn validate(links: &[Link]) -> Result<(), SettingError> {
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

/// The config's links that can fire, by the ids at their ends.
#[derive(Debug, Default)]
pub struct Links {
    all: Vec<Link>,
    /// The places of those that end at an id, and of those that start at it.
    by_id: HashMap<String, [Vec<usize>; 2]>,
}

impl Links {
    pub(super) fn new(links: &[Link]) -> Result<Self, SettingError> {
        validate(links)?;
        let all: Vec<Link> = links.iter().filter(|link| link.probability > 0.0).cloned().collect();
        let mut by_id: HashMap<String, [Vec<usize>; 2]> = HashMap::new();
        for (place, link) in all.iter().enumerate() {
            by_id.entry_ref(&link.to).or_default()[0].push(place);
            by_id.entry_ref(&link.from).or_default()[1].push(place);
        }
        Ok(Self { all, by_id })
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    pub fn count(&self) -> usize {
        self.all.len()
    }

    /// Whether any starts or ends at this id.
    pub fn has(&self, id: &str) -> bool {
        self.by_id.contains_key(id)
    }

    fn at_end<'a>(&'a self, id: &str, end: usize) -> impl Iterator<Item = &'a Link> + use<'a> {
        self.by_id.get(id).into_iter().flat_map(move |places| &places[end]).map(|place| &self.all[*place])
    }

    pub fn ending_at<'a>(&'a self, id: &str) -> impl Iterator<Item = &'a Link> + use<'a> {
        self.at_end(id, 0)
    }

    pub fn starting_at<'a>(&'a self, id: &str) -> impl Iterator<Item = &'a Link> + use<'a> {
        self.at_end(id, 1)
    }
}
