//! The scenarios and the grid that live figures are computed on.

use std::sync::Arc;

use parking_lot::Mutex;

use super::accuracy::AccuracyTarget;
use crate::model::{FactorScenarios, Model};
use crate::portfolio::Positions;
use crate::transform::figures::Risk;
use crate::transform::inversion::Granule;
use crate::transform::planning::{Pilot, RunningTransform, refine, run_pilot};
use crate::transform::table::Grid;
use crate::transform::terms::SizeIndex;

/// Engines on one plan give one book the same figures, but for rounding.
#[derive(Debug)]
pub struct Plan {
    pub(super) scenarios: Arc<FactorScenarios>,
    /// Nothing while VaR is zero.
    grid: Option<(Arc<Grid>, Granule)>,
    /// The grid's error on the book that it was chosen for, as a multiple of the tolerance.
    grid_error: f64,
    pub(super) was_accurate: bool,
}

impl Plan {
    /// Whether its grid serves a book with this VaR, and has room to spare.
    pub(super) fn has_room_for(&self, var: f64) -> bool {
        self.grid.as_ref().is_some_and(|(grid, _)| !grid.is_near_edge(var))
    }

    pub(super) fn has_grid(&self) -> bool {
        self.grid.is_some()
    }
}

/// A plan, with the transform of the book that was last evaluated on it.
#[derive(Debug)]
pub(super) struct PlannedTransform {
    pub plan: Arc<Plan>,
    transform: Option<RunningTransform>,
}

impl PlannedTransform {
    /// A new plan for this book, and the book's figures on it.
    pub fn choose(size_index: &SizeIndex, positions: &Positions, pilot: &Pilot) -> (Self, Risk) {
        let (transform, risk) = refine(size_index, positions, pilot, &AccuracyTarget::LIVE);
        let plan = Plan {
            scenarios: risk.distribution.constituents.scenarios.clone(),
            grid: transform.as_ref().map(|transform| (transform.grid.clone(), transform.granule.clone())),
            grid_error: risk.excess(|e| e.grid),
            was_accurate: risk.is_accurate(),
        };
        (Self { plan: Arc::new(plan), transform }, risk)
    }

    pub fn on(plan: Arc<Plan>) -> Self {
        let transform = plan
            .grid
            .clone()
            .map(|(grid, granule)| RunningTransform::new(plan.scenarios.clone(), grid, granule));
        Self { plan, transform }
    }

    /// Nothing if the book is outside the grid, the grid has stopped fitting it, or the scenarios lack one of its switches.
    pub fn evaluate(&mut self, size_index: &SizeIndex, positions: &Positions) -> Option<Risk> {
        if !size_index.switches.values().all(|party| self.plan.scenarios.serves(party)) {
            return None;
        }
        let risk = self.transform.as_mut()?.evaluate(size_index, positions, &AccuracyTarget::LIVE).ok()?;
        (risk.excess(|e| e.grid) <= (2.0 * self.plan.grid_error).max(1.0)).then_some(risk)
    }
}

#[derive(Debug)]
enum Stage {
    Asked { model: Arc<Model>, positions: Positions },
    Ready(Box<PlannedTransform>),
    Taken,
}

/// The plan that an engine will need soon, for a snapshot of its book. Another thread should [`prepare`](Self::prepare) it. If none
/// has, the engine does, so the figures never depend on which thread was first.
#[derive(Debug, Clone)]
pub struct NextPlan(Arc<Mutex<Stage>>);

impl NextPlan {
    pub(super) fn ask(model: Arc<Model>, positions: Positions) -> Self {
        Self(Arc::new(Mutex::new(Stage::Asked { model, positions })))
    }

    pub fn prepare(&self) {
        let mut stage = self.0.lock();
        if let Stage::Asked { model, positions } = &*stage {
            let size_index = SizeIndex::new(model.clone(), positions);
            let (planned, _) =
                PlannedTransform::choose(&size_index, positions, &run_pilot(&size_index, positions, None));
            *stage = Stage::Ready(Box::new(planned));
        }
    }

    /// Whether its engine still wants it.
    pub fn is_wanted(&self) -> bool {
        Arc::strong_count(&self.0) > 1
    }

    pub(super) fn take(self) -> Option<PlannedTransform> {
        self.prepare();
        match std::mem::replace(&mut *self.0.lock(), Stage::Taken) {
            Stage::Ready(planned) => Some(*planned),
            _ => None,
        }
    }
}
