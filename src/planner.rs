//! The thread that prepares a new grid before the monitor needs it.

use tailwatch_monitor::machine::Planner;
use tailwatch_risk::transform::NextPlan;

/// A plan for which there is no room is prepared by the monitor, if it comes to need it.
const QUEUED_PLANS: usize = 64;

/// The thread ends with the planner.
pub fn start_planner() -> std::io::Result<Planner> {
    let (sender, plans) = crossbeam_channel::bounded::<NextPlan>(QUEUED_PLANS);
    std::thread::Builder::new().name("planner".into()).spawn(move || {
        for plan in plans.into_iter().filter(NextPlan::is_wanted) {
            plan.prepare();
        }
    })?;
    Ok(Planner(Box::new(move |plan| drop(sender.try_send(plan)))))
}
