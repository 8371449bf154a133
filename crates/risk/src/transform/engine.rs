//! The live engine: takes changed names, and gives exact figures when it is asked.

use std::sync::Arc;

use super::accuracy::AccuracyTarget;
use super::increment::NameChange;
use super::plan::{NextPlan, Plan, PlannedTransform};
use crate::model::Model;
use crate::portfolio::Positions;

use crate::transform::figures::Risk;
use crate::transform::planning::{Pilot, refine, run_pilot};
use crate::transform::terms::{SizeBand, SizeIndex};

/// A plan that was asked for ahead of need still serves while VaR is within this factor of what it was then.
const NEXT_PLAN_REACH: f64 = 1.4;

#[derive(Debug)]
struct AskedAhead {
    plan: NextPlan,
    var: f64,
}

impl AskedAhead {
    fn reaches(&self, var: f64) -> bool {
        (self.var / NEXT_PLAN_REACH..=self.var * NEXT_PLAN_REACH).contains(&var)
    }
}

#[derive(Debug)]
pub struct Engine {
    size_index: SizeIndex,
    planned: PlannedTransform,
    asked_ahead: Option<AskedAhead>,
    risk: Arc<Risk>,
    is_changed: bool,
    /// How often the book has left its grid.
    pub regrids: u64,
}

impl Engine {
    pub fn new(model: Arc<Model>, positions: &Positions) -> Self {
        let size_index = SizeIndex::new(model, positions);
        let pilot = run_pilot(&size_index, positions, None);
        Self::planned(size_index, positions, &pilot)
    }

    /// The same, with the figures at full resolution.
    pub fn with_full(model: Arc<Model>, positions: &Positions) -> (Self, Risk) {
        let size_index = SizeIndex::new(model, positions);
        let pilot = run_pilot(&size_index, positions, None);
        let (_, full) = refine(&size_index, positions, &pilot, &AccuracyTarget::FULL);
        (Self::planned(size_index, positions, &pilot), full)
    }

    fn planned(size_index: SizeIndex, positions: &Positions, pilot: &Pilot) -> Self {
        let (planned, risk) = PlannedTransform::choose(&size_index, positions, pilot);
        Self::with(size_index, planned, risk)
    }

    /// On another engine's plan, if that fits this book.
    pub fn on_plan(plan: Arc<Plan>, positions: &Positions) -> Self {
        let size_index = SizeIndex::new(plan.scenarios.model.clone(), positions);
        let mut planned = PlannedTransform::on(plan);
        let fitting = planned.evaluate(&size_index, positions);
        let risk = fitting.unwrap_or_else(|| replan(&mut planned, &size_index, positions));
        Self::with(size_index, planned, risk)
    }

    fn with(size_index: SizeIndex, planned: PlannedTransform, risk: Risk) -> Self {
        Self { size_index, planned, asked_ahead: None, risk: Arc::new(risk), is_changed: false, regrids: 0 }
    }

    pub fn model(&self) -> &Arc<Model> {
        &self.size_index.model
    }

    pub fn plan(&self) -> &Arc<Plan> {
        &self.planned.plan
    }

    /// The next evaluation is on this plan if that fits.
    pub(super) fn take_up(&mut self, plan: Arc<Plan>) {
        if !Arc::ptr_eq(&plan, &self.planned.plan) {
            self.planned = PlannedTransform::on(plan);
        }

        self.is_changed = true;
    }

    /// Notes that an obligor's name changed. The cost is a few additions.
    pub fn apply(&mut self, obligor: u32, change: &NameChange) {
        if change.is_none() {
            return;
        }
        self.is_changed = true;
        self.size_index.replace(obligor, change.old.as_ref(), change.new.as_ref());
    }

    /// Asks for a plan ahead of need, if the book's VaR, which is about `var`, nears the grid's edge. Returns it if it is new.
    pub fn look_ahead(&mut self, var: f64, positions: &Positions) -> Option<NextPlan> {
        let plan = &self.planned.plan;
        let is_served = plan.has_room_for(var) && (self.risk.is_accurate() || !plan.was_accurate);
        if is_served || !plan.has_grid() || self.asked_ahead.as_ref().is_some_and(|asked| asked.reaches(var))
        {
            return None;
        }
        let plan = NextPlan::ask(self.model().clone(), positions.clone());
        self.asked_ahead = Some(AskedAhead { plan: plan.clone(), var });
        Some(plan)
    }

    /// Brings the figures up to `positions`, all of whose changes must have been applied.
    ///
    /// A figure is never taken from outside the grid, nor from one that has stopped fitting the book. It then comes from the plan
    /// that was asked for ahead, or else from one that is made on the spot.
    pub fn evaluate(&mut self, positions: &Positions) -> &Arc<Risk> {
        if !self.evaluate_on_plan(positions) {
            let ahead = self.asked_ahead.take().and_then(|asked| asked.plan.take());
            let fitting = ahead.and_then(|ahead| {
                self.planned = ahead;
                self.planned.evaluate(&self.size_index, positions)
            });
            let risk = fitting.unwrap_or_else(|| replan(&mut self.planned, &self.size_index, positions));
            self.regrids += u64::from(self.planned.plan.has_grid());
            self.keep(risk);
        }
        &self.risk
    }

    /// The same without a change of plan. Returns whether the plan still serves.
    pub(super) fn evaluate_on_plan(&mut self, positions: &Positions) -> bool {
        if self.is_changed {
            let Some(risk) = self.planned.evaluate(&self.size_index, positions) else { return false };
            if self.asked_ahead.is_some() && self.planned.plan.was_accurate && !risk.is_accurate() {
                return false;
            }
            self.keep(risk);
        }
        true
    }

    fn keep(&mut self, risk: Risk) {
        self.risk = Arc::new(risk);
        self.is_changed = false;
    }

    /// The figures of the last evaluation.
    pub fn risk(&self) -> &Arc<Risk> {
        &self.risk
    }

    /// All obligors whose capital could be `amount` or more, and some whose capital cannot.
    pub fn obligors_above(&self, amount: f64) -> impl Iterator<Item = u32> {
        // A fixed loss bounds its contribution. A random one, or a Poisson count, can pass its size in the index.
        let margin =
            if self.size_index.model.is_poisson() || self.size_index.sums.random > 0 { 16.0 } else { 1.0 };
        self.size_index.members_from(SizeBand::of(amount.max(0.0) / margin))
    }

    /// The obligors whose contributions are computed one by one.
    pub fn large_obligors(&self) -> impl Iterator<Item = u32> {
        self.size_index.members_from(self.risk.large_band())
    }
}

/// It works from the size index, so its cost is that of the large names only.
fn replan(planned: &mut PlannedTransform, size_index: &SizeIndex, positions: &Positions) -> Risk {
    let quiet = (!planned.plan.has_grid()).then(|| planned.plan.scenarios.clone());
    let (chosen, risk) =
        PlannedTransform::choose(size_index, positions, &run_pilot(size_index, positions, quiet));
    *planned = chosen;
    risk
}
