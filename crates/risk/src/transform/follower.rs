//! An engine that is told of no events. It is shown snapshots of a book, in any order, and finds what has changed by itself.

use std::sync::Arc;

use super::engine::Engine;
use super::increment::NameChange;
use super::plan::Plan;
use crate::portfolio::{Position, Positions};

#[derive(Debug)]
struct Followed {
    engine: Engine,
    positions: Positions,
    /// The plan that it was last given. The engine has another if that did not fit.
    given: Arc<Plan>,
}

#[derive(Debug, Default)]
pub struct Follower(Option<Followed>);

impl Follower {
    pub fn regrids(&self) -> u64 {
        self.0.as_ref().map_or(0, |followed| followed.engine.regrids)
    }

    /// The engine, with the figures of `positions`. They are on `plan` if that fits. All its plans must be for one model.
    pub fn evaluate(&mut self, positions: &Positions, plan: &Arc<Plan>) -> &Engine {
        let followed = self.0.get_or_insert_with(|| Followed {
            engine: Engine::on_plan(plan.clone(), positions),
            positions: positions.clone(),
            given: plan.clone(),
        });
        let engine = &mut followed.engine;
        let nothing = Position::default();
        for obligor in followed.positions.unshared_with(positions) {
            let [before, after] =
                [&followed.positions, positions].map(|of| of.get(obligor).unwrap_or(&nothing));
            if before != after {
                engine.apply(obligor as u32, &NameChange::between(engine.model(), before, after));
            }
        }
        followed.positions = positions.clone();

        let is_as_before = Arc::ptr_eq(&followed.given, plan);
        // A book that has left the engine's own grid may be back on the given one.
        if !is_as_before
            || (!Arc::ptr_eq(engine.plan(), plan)
                && engine.plan().has_grid()
                && !engine.evaluate_on_plan(positions))
        {
            followed.given = plan.clone();
            engine.take_up(plan.clone());
        }
        engine.evaluate(positions);
        engine
    }
}
