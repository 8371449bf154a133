//! `[[stress]]`: a named change to the model, and what it does to each segment.

use indexmap::IndexMap;
use nalgebra::DVector;
use serde::Deserialize;

use super::correlation::{FactorShift, Factors};
use crate::portfolio::Catalog;
use crate::setting::{SettingError, require, suggestion};

/// One value for the whole book, or values for some segments.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(untagged, expecting = "a number, or a table of numbers")]
pub enum BySegment {
    All(f64),
    Some(IndexMap<String, f64>),
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StressSettings {
    pub name: String,
    /// New means for factors, in standard deviations. Negative is bad.
    pub factor_shift: Option<BySegment>,
    pub pd_multiplier: Option<BySegment>,
    pub lgd_multiplier: Option<BySegment>,
    /// One for all collateral, or some by its type.
    pub collateral_multiplier: Option<BySegment>,
    /// Steps down `[ratings]`, stopping at the last.
    pub notches: Option<BySegment>,
    pub correlation_multiplier: Option<BySegment>,
    /// Moves every correlation between factors this share of the way to 1.
    pub factor_blend: Option<f64>,
}

/// What a scenario does to one segment. The default does nothing.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Adjustment {
    pub shift: f64,
    pub pd: f64,
    pub lgd: f64,
    pub notches: usize,
    pub correlation: f64,
}

impl Default for Adjustment {
    fn default() -> Self {
        Self { shift: 0.0, pd: 1.0, lgd: 1.0, notches: 0, correlation: 1.0 }
    }
}

impl StressSettings {
    /// `index` is the scenario's place in the config.
    pub(super) fn adjustments(
        &self,
        index: &str,
        catalog: &Catalog,
        factors: &Factors,
    ) -> Result<Vec<Adjustment>, SettingError> {
        let by_segment = |key: &str, given: &Option<BySegment>, unset: f64, most: f64| {
            let path = ["stress", index, key];
            let mut values = vec![unset; catalog.segments.len()];
            match given {
                None => {}
                Some(BySegment::All(value)) => values.fill(*value),
                Some(BySegment::Some(table)) => {
                    for (name, value) in table {
                        let segment = catalog.segment(name).ok_or_else(|| unknown(&path, name, catalog))?;
                        values[usize::from(segment)] = *value;
                    }
                }
            }
            require(
                values.iter().all(|v| (0.0..=most).contains(v)),
                &path,
                format!("must be from 0 to {most}"),
            )?;
            Ok(values)
        };
        let pd = by_segment("pd_multiplier", &self.pd_multiplier, 1.0, 1000.0)?;
        let lgd = by_segment("lgd_multiplier", &self.lgd_multiplier, 1.0, 100.0)?;
        let correlation = by_segment("correlation_multiplier", &self.correlation_multiplier, 1.0, 100.0)?;
        let notches = by_segment("notches", &self.notches, 0.0, 100.0)?;
        require(
            notches.iter().all(|n| n.fract() == 0.0),
            &["stress", index, "notches"],
            "must be whole numbers",
        )?;
        require(
            self.notches.is_none() || !catalog.ratings.is_empty(),
            &["stress", index, "notches"],
            "needs [ratings]",
        )?;
        let shifts = self.shifts(&["stress", index, "factor_shift"], catalog, factors)?;
        let adjustment = |i: usize| Adjustment {
            shift: shifts[i],
            pd: pd[i],
            lgd: lgd[i],
            notches: notches[i] as usize,
            correlation: correlation[i],
        };
        Ok((0..catalog.segments.len()).map(adjustment).collect())
    }

    /// By the catalog's collateral. Empty if the scenario has none.
    pub(super) fn collateral_multipliers(
        &self,
        index: &str,
        catalog: &Catalog,
    ) -> Result<Vec<f64>, SettingError> {
        let Some(given) = &self.collateral_multiplier else { return Ok(Vec::new()) };
        let path = ["stress", index, "collateral_multiplier"];
        require(!catalog.collateral.is_empty(), &path, "needs [collateral]")?;
        let mut values = vec![1.0; catalog.collateral.len()];
        match given {
            BySegment::All(value) => values.fill(*value),
            BySegment::Some(table) => {
                for (name, value) in table {
                    let hint = || suggestion(name, catalog.collateral_names.iter().map(String::as_str));
                    let kind = catalog.collateral_kind(name).ok_or_else(|| {
                        SettingError::new(&path, format!("`{name}` is not in [collateral]{}", hint()))
                    })?;
                    values[usize::from(kind)] = *value;
                }
            }
        }
        require(values.iter().all(|value| (0.0..=100.0).contains(value)), &path, "must be from 0 to 100")?;
        Ok(values)
    }

    fn shifts(
        &self,
        path: &[&str],
        catalog: &Catalog,
        factors: &Factors,
    ) -> Result<DVector<f64>, SettingError> {
        let all = |shift| DVector::from_element(catalog.segments.len(), shift);
        let shifts = match &self.factor_shift {
            None => all(0.0),
            Some(BySegment::All(shift)) => all(*shift),
            Some(BySegment::Some(table)) if table.is_empty() => all(0.0),
            Some(BySegment::Some(table)) => {
                let mut shifted = Vec::new();
                for (name, shift) in table {
                    let direction = match (factors.names.get_index_of(name), catalog.segment(name)) {
                        (Some(factor), _) => {
                            DVector::from_fn(factors.names.len(), |i, _| f64::from(i == factor))
                        }
                        (None, Some(segment)) => factors.mixes.row(segment.into()).transpose(),
                        (None, None) => return Err(unknown(path, name, catalog)),
                    };
                    shifted.push(FactorShift { mix: direction, mean: *shift });
                }
                let clash = || {
                    SettingError::new(path, "factors that are perfectly correlated cannot shift differently")
                };
                factors.follow(&shifted).ok_or_else(clash)?
            }
        };
        require(shifts.iter().all(|s| s.abs() <= 6.0), path, "no factor may move by more than 6 deviations")?;
        Ok(shifts)
    }
}

fn unknown(path: &[&str], name: &str, catalog: &Catalog) -> SettingError {
    let hint = suggestion(name, catalog.segments.iter().map(String::as_str));
    SettingError::new(path, format!("`{name}` is not in [segments]{hint}"))
}
