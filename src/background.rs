//! Threads that give way to the event path, and the one of them that prepares a new grid before the monitor needs it.

use tailwatch_monitor::machine::Planner;
use tailwatch_risk::transform::NextPlan;

const BACKGROUND_NICENESS: i32 = 10;
/// A plan for which there is no room is prepared by the monitor, if it comes to need it.
const QUEUED_PLANS: usize = 64;

pub fn background_pool(name: &'static str) -> anyhow::Result<rayon::ThreadPool> {
    // On Linux a niceness belongs to the thread that sets it.
    let lower = |_| {
        if cfg!(target_os = "linux") {
            let _ = rustix::process::setpriority_process(None, BACKGROUND_NICENESS);
        }
    };
    Ok(rayon::ThreadPoolBuilder::new()
        .thread_name(move |index| format!("{name}-{index}"))
        .start_handler(lower)
        .build()?)
}

/// The thread ends with the planner.
pub fn start_planner() -> anyhow::Result<Planner> {
    let pool = background_pool("planner")?;
    let (sender, plans) = crossbeam_channel::bounded::<NextPlan>(QUEUED_PLANS);
    std::thread::Builder::new().name("planner".into()).spawn(move || {
        for plan in plans.into_iter().filter(NextPlan::is_wanted) {
            pool.install(|| plan.prepare());
        }
    })?;
    Ok(Planner(Box::new(move |plan| drop(sender.try_send(plan)))))
}
