//! The live engine: takes changed positions, and gives fresh figures after each batch.

use std::sync::Arc;

use jiff::Timestamp;

use super::accuracy::AccuracyTarget;
use crate::model::Model;
use crate::portfolio::{BookView, Position, Positions};
use crate::simulation::simulate_add_on;
use crate::transform::figures::Risk;
use crate::transform::planning::{Pilot, RunningTransform, refine, run_pilot};
use crate::transform::terms::{SizeBand, SizeIndex};

#[derive(Debug)]
pub struct Engine {
    size_index: SizeIndex,
    /// None while VaR is zero.
    transform: Option<RunningTransform>,
    risk: Arc<Risk>,
    /// The grid's error when it was chosen, as a multiple of the tolerance.
    planned_error: f64,
    changed: bool,
    /// How often the book left its grid, so that one was planned on the spot.
    pub regrids: u64,
}

impl Engine {
    /// It simulates the add-on too, if the model has one, and holds that until it is replaced.
    pub fn new(model: Arc<Model>, book: &BookView, now: Timestamp) -> Self {
        let size_index = SizeIndex::new(model, &book.positions);
        let positions = &book.positions;
        let pilot = run_pilot(&size_index, positions, None);
        Self::planned(size_index, book, &pilot, now)
    }

    /// The same, with the figures at full resolution.
    pub fn with_full(model: Arc<Model>, book: &BookView, now: Timestamp) -> (Self, Risk) {
        let size_index = SizeIndex::new(model, &book.positions);
        let positions = &book.positions;
        let pilot = run_pilot(&size_index, positions, None);
        let (_, full) = refine(&size_index, positions, &pilot, &AccuracyTarget::FULL);
        (Self::planned(size_index, book, &pilot, now), full)
    }

    fn planned(size_index: SizeIndex, book: &BookView, pilot: &Pilot, now: Timestamp) -> Self {
        let (transform, risk) = refine(&size_index, &book.positions, pilot, &AccuracyTarget::LIVE);
        let risk = risk.with_add_on(simulate_add_on(&size_index.model, book, now).map(Arc::new));
        Self {
            planned_error: risk.excess(|e| e.grid),
            risk: Arc::new(risk),
            size_index,
            transform,
            changed: false,
            regrids: 0,
        }
    }

    /// Notes that an obligor's position changed. The cost is a few additions.
    pub fn apply(&mut self, obligor: u32, before: &Position, after: &Position) {
        let old = self.size_index.model.credit_name(before);
        let new = self.size_index.model.credit_name(after);
        if old == new {
            return;
        }
        self.changed = true;
        for (name, sign) in [(old, -1), (new, 1)] {
            let Some(name) = name else { continue };
            match &mut self.transform {
                Some(transform) => {
                    self.size_index.add(obligor, &name, sign, |cell, band| transform.note_cell(cell, band));
                    transform.note_name(&name, sign);
                }
                None => self.size_index.add(obligor, &name, sign, |_, _| {}),
            }
        }
    }

    /// Brings the figures up to `positions`, all of whose changes must have been applied.
    ///
    /// A figure is never taken from outside the grid, nor from one that has stopped fitting the book: a new
    /// grid is planned first. That works from the size index, so its cost too is that of the large names only.
    pub fn evaluate(&mut self, positions: &Positions) -> &Arc<Risk> {
        if !std::mem::take(&mut self.changed) {
            return &self.risk;
        }
        let fits = |risk: &Risk| risk.excess(|e| e.grid) <= (2.0 * self.planned_error).max(1.0);
        let updated = self
            .transform
            .as_mut()
            .and_then(|transform| transform.evaluate(&self.size_index, &AccuracyTarget::LIVE).ok());
        let risk = updated.filter(fits).unwrap_or_else(|| {
            let quiet =
                self.transform.is_none().then(|| self.risk.distribution.constituents.scenarios.clone());
            let (transform, risk) = refine(
                &self.size_index,
                positions,
                &run_pilot(&self.size_index, positions, quiet),
                &AccuracyTarget::LIVE,
            );
            self.regrids += u64::from(transform.is_some());
            self.transform = transform;
            self.planned_error = risk.excess(|e| e.grid);
            risk
        });
        self.risk = Arc::new(risk.with_add_on(self.risk.add_on().cloned()));
        &self.risk
    }

    /// The figures of the last evaluation.
    pub fn risk(&self) -> &Arc<Risk> {
        &self.risk
    }

    /// All obligors whose capital could be `amount` or more, and some whose capital cannot. Some come twice.
    pub fn obligors_above(&self, amount: f64) -> impl Iterator<Item = u32> {
        // Of the two parts that make up capital with an add-on, one must reach half the amount.
        let part = if self.risk.add_on().is_some() { 0.5 * amount } else { amount };
        // A fixed loss bounds its contribution. A random one, or a Poisson count, can pass its size in the index.
        let margin =
            if self.size_index.model.is_poisson() || self.size_index.sums.random > 0 { 16.0 } else { 1.0 };
        self.size_index
            .members_from(SizeBand::of(part.max(0.0) / margin))
            .chain(self.risk.add_on().into_iter().flat_map(move |add_on| add_on.obligors_above(part)))
    }

    pub fn is_current(&self) -> bool {
        !self.changed
    }

    /// The obligors whose contributions are computed one by one.
    pub fn large_obligors(&self) -> impl Iterator<Item = u32> {
        self.size_index.members_from(self.risk.large_band())
    }
}
