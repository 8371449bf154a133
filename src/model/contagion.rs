//! `[[contagion]]`: one obligor's default brings down another with some probability, and so on down the chain.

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
