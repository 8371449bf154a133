//! The linear program over the segments' scales, with ES under cutting planes.
//!
//! ES on a sample is convex and piecewise linear in the scales, and its gradient is the segments' mean loss in the
//! tail. So Rockafellar and Uryasev's program, with a row for each scenario, has the same optimum as a small one
//! that gains the row `ES ≥ gradient · scales` at each trial point.

use microlp::{ComparisonOp, OptimizationDirection, Problem};
use rayon::prelude::*;
use tailwatch_risk::model::Measure;
use tailwatch_risk::simulation::{Draw, SampledTail, SegmentLosses};

const MAX_CUTS: usize = 400;

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// `terms · scales ≤ bound`
#[derive(Debug, Clone)]
pub struct LinearConstraint {
    /// What the user knows it as.
    pub name: String,
    pub terms: Vec<f64>,
    pub bound: f64,
}

impl LinearConstraint {
    pub fn at_least(name: impl ToString, terms: &[f64], bound: f64) -> Self {
        Self { name: name.to_string(), terms: terms.iter().map(|term| -term).collect(), bound: -bound }
    }
}

/// How far a segment may shrink and grow. 1 is its size today.
#[derive(Debug, Clone, Copy)]
pub struct ScaleRange {
    pub min: f64,
    pub max: f64,
}

/// Scales that have been tried, and the objective there.
struct Trial {
    scales: Vec<f64>,
    value: f64,
}

pub struct Program {
    pub rows: Vec<LinearConstraint>,
    pub range: ScaleRange,
    /// Whether each segment has exposure. The others keep the scale 1.
    pub held: Vec<bool>,
    level: f64,
    sample: Vec<SegmentLosses>,
    cuts: Vec<Vec<f64>>,
    /// Of the last solution: how far its ES could be above the best, as a share.
    pub gap: f64,
    /// It stops at this gap.
    pub tolerance: f64,
}

impl Program {
    pub fn new(rows: Vec<LinearConstraint>, range: ScaleRange, held: Vec<bool>, level: f64) -> Self {
        Self { rows, range, held, level, sample: Vec::new(), cuts: Vec::new(), gap: 0.0, tolerance: 2e-5 }
    }

    /// Takes each scenario's weight and losses, as drawn for the book at `scales`.
    pub fn resample(&mut self, mut sample: Vec<SegmentLosses>, scales: &[f64]) {
        for year in &mut sample {
            for (loss, scale) in year.losses.iter_mut().zip(scales) {
                *loss /= *scale as f32;
            }
        }
        self.sample = sample;
        self.cuts = vec![self.gradient(scales)];
    }

    pub fn es(&self, scales: &[f64]) -> f64 {
        dot(&self.gradient(scales), scales)
    }

    fn gradient(&self, scales: &[f64]) -> Vec<f64> {
        let draw = |(index, SegmentLosses { weight, losses }): (usize, &SegmentLosses)| Draw {
            index: index as u32,
            weight: *weight,
            loss: losses.iter().zip(scales).map(|(loss, scale)| f64::from(*loss) * scale).sum(),
        };
        let mut draws: Vec<Draw> = self.sample.par_iter().enumerate().map(draw).collect();
        let mut gradient = vec![0.0; scales.len()];
        for outcome in SampledTail::new(&mut draws, self.level).outcomes(&draws, Measure::Es, self.level) {
            for (sum, loss) in gradient.iter_mut().zip(&self.sample[outcome.index as usize].losses) {
                *sum += outcome.weight * f64::from(*loss);
            }
        }
        gradient
    }

    /// The scales and the ES under the cuts. Nothing if the rows cannot all hold.
    fn relaxed<'a>(
        &self,
        rows: impl Iterator<Item = &'a LinearConstraint>,
        weight: f64,
        reward: &[f64],
    ) -> Result<Option<(Vec<f64>, f64)>, String> {
        let size = |terms: &[f64]| terms.iter().map(|term| term.abs()).sum::<f64>().max(1e-300);
        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let unit = size(&self.cuts[0]);
        let worth = weight * unit + size(reward);
        let scale = |(held, reward): (&bool, &f64)| {
            problem
                .add_var(-reward / worth, if *held { (self.range.min, self.range.max) } else { (1.0, 1.0) })
        };
        let scales: Vec<_> = self.held.iter().zip(reward).map(scale).collect();
        let es = problem.add_var(weight * unit / worth, (-1e6, f64::INFINITY));
        let scaled = |terms: &[f64], by: f64| {
            scales.iter().copied().zip(terms.iter().map(|term| term / by)).collect::<Vec<_>>()
        };
        for row in rows {
            let by = size(&row.terms).max(row.bound.abs());
            problem.add_constraint(scaled(&row.terms, by), ComparisonOp::Le, row.bound / by);
        }
        for cut in &self.cuts {
            problem.add_constraint(scaled(cut, unit).into_iter().chain([(es, -1.0)]), ComparisonOp::Le, 0.0);
        }
        match problem.solve().map(microlp::SolveOutcome::into_solution) {
            Ok(Ok(solution)) => {
                let at = |(scale, held): (&microlp::Variable, &bool)| {
                    if *held { solution.var_value(*scale).clamp(self.range.min, self.range.max) } else { 1.0 }
                };
                Ok(Some((scales.iter().zip(&self.held).map(at).collect(), solution.var_value(es) * unit)))
            }
            Err(microlp::Error::Infeasible) => Ok(None),
            Ok(Err(_)) => Err("the solver was interrupted".into()),
            Err(error) => Err(format!("the solver failed: {error}")),
        }
    }

    /// The scales that minimise `weight · ES − reward · scales`, under one more row if that is given.
    pub fn minimise(
        &mut self,
        weight: f64,
        reward: &[f64],
        more: Option<&LinearConstraint>,
    ) -> Result<Vec<f64>, String> {
        let mut best: Option<Trial> = None;
        for _ in 0..MAX_CUTS {
            let rows = || self.rows.iter().chain(more);
            let Some((scales, lowest)) = self.relaxed(rows(), weight, reward)? else {
                return Err(self.clash(rows().collect())?);
            };
            if weight == 0.0 {
                return Ok(scales);
            }
            let gradient = self.gradient(&scales);
            let gain = dot(reward, &scales) / weight;
            let es = dot(&gradient, &scales);
            // A cut between the best point and the new one steadies the search when there are many segments.
            let between = best.as_ref().filter(|_| scales.len() > 4).map(|best| {
                best.scales.iter().zip(&scales).map(|(old, new)| 0.7 * old + 0.3 * new).collect::<Vec<_>>()
            });
            for (gradient, point) in [(gradient, scales)]
                .into_iter()
                .chain(between.map(|point| (self.gradient(&point), point)))
                .collect::<Vec<_>>()
            {
                let value = dot(&gradient, &point) - dot(reward, &point) / weight;
                best = best.filter(|best| best.value <= value).or(Some(Trial { scales: point, value }));
                self.cuts.push(gradient);
            }
            self.gap =
                best.as_ref().map_or(0.0, |best| (best.value - (lowest - gain)) / es.abs().max(1e-300));
            if self.gap <= self.tolerance {
                break;
            }
        }
        Ok(best.map(|best| best.scales).unwrap_or_default())
    }

    /// Names a set of rows that cannot all hold, none of which can be left out of it.
    fn clash(&self, mut rows: Vec<&LinearConstraint>) -> Result<String, String> {
        let names: indexmap::IndexSet<&String> = rows.iter().map(|row| &row.name).collect();
        let mut needed = Vec::new();
        for name in names.into_iter().rev() {
            match self.relaxed(
                rows.iter().copied().filter(|row| row.name != *name),
                0.0,
                &vec![0.0; self.held.len()],
            )? {
                Some(_) => needed.insert(0, name.as_str()),
                None => rows.retain(|row| row.name != *name),
            }
        }
        Ok(format!(
            "no scales from {} to {} meet these together: {}",
            self.range.min,
            self.range.max,
            needed.join("; ")
        ))
    }
}
