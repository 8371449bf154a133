//! The threads beside the monitor's. Each is a loop around one part of `kafka`, `store` or `monitor`.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::anyhow;
use crossbeam_channel::{Receiver, Sender};

use super::hub::{Hub, Message};
use crate::kafka::{Batch, Outbox, Publisher, Purpose, Reader, Surveyor};
use crate::monitor::Job;
use crate::store::{Cursor, Syncer};

const NAP: Duration = Duration::from_millis(10);
const SURVEY_EVERY: Duration = Duration::from_millis(500);
const SEAL_EVERY: Duration = Duration::from_secs(1);
/// The recomputation gives way to the event path.
const BACKGROUND_NICENESS: i32 = 10;
/// Each round has only what arrived during the one before.
const CATCH_UPS: usize = 3;

/// A failure or a panic in any thread stops the daemon: half a monitor must not look like a whole one.
pub fn spawn(
    hub: &Arc<Hub>,
    name: &'static str,
    work: impl FnOnce(&Arc<Hub>) -> anyhow::Result<()> + Send + 'static,
) -> std::io::Result<JoinHandle<()>> {
    let hub = hub.clone();
    std::thread::Builder::new().name(name.into()).spawn(move || {
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| work(&hub)));
        if let Err(error) = outcome.unwrap_or_else(|_| Err(anyhow!("the {name} thread panicked"))) {
            let _ = hub.tell(Message::Failed(error));
        }
    })
}

/// Sleeps until `ready`, or until the daemon stops. Returns whether it goes on.
fn wait(hub: &Hub, ready: impl Fn() -> bool) -> bool {
    while !hub.is_stopping() && !ready() {
        std::thread::sleep(NAP);
    }
    !hub.is_stopping()
}

fn pause(hub: &Hub, length: Duration) -> bool {
    let started = Instant::now();
    wait(hub, || started.elapsed() >= length)
}

/// The first survey that is accepted lets the readers and the publisher start.
pub fn survey(hub: &Arc<Hub>) -> anyhow::Result<()> {
    let mut surveyor = Surveyor::new(&hub.cluster, hub.cluster.settings.all_topics());
    loop {
        let started = Instant::now();
        let _ = hub.tell(match surveyor.survey_and_create(Purpose::is_own) {
            Ok(survey) => Message::Surveyed(Arc::new(survey)),
            Err(error) => Message::Unanswered { started, cause: format!("{error:#}") },
        });
        if !pause(hub, SURVEY_EVERY) {
            return Ok(());
        }
    }
}

/// `stored` holds the cursors, and the cluster that they are from.
pub fn read(
    hub: &Arc<Hub>,
    topic: &str,
    group: &str,
    stored: (Vec<Cursor>, Option<String>),
    accept_gap: bool,
    batches: &Sender<Batch>,
) -> anyhow::Result<()> {
    if !wait(hub, || hub.survey.load().is_some()) {
        return Ok(());
    }
    // The monitor's thread accepts a survey of another cluster only when told to, and then drops the cursors.
    let is_same =
        hub.survey.load().as_ref().is_some_and(|survey| {
            survey.cluster.is_none() || stored.1.is_none() || survey.cluster == stored.1
        });
    let mut reader =
        Reader::new(&hub.cluster, topic, group, stored.0.into_iter().filter(|_| is_same), accept_gap);
    while let Some(survey) = hub.survey.load_full().filter(|_| !hub.is_stopping()) {
        let batch = reader.read(&survey)?;
        if !batch.is_empty() && batches.send(batch).is_err() {
            break;
        }
    }
    Ok(())
}

/// Goes on after the daemon stops reading, until all is sent and `drained` says that no more will come.
pub fn publish(
    hub: &Arc<Hub>,
    instance: String,
    outbox: Arc<Outbox>,
    syncer: Syncer,
    drained: &AtomicBool,
) -> anyhow::Result<()> {
    if !wait(hub, || hub.survey.load().is_some()) {
        return Ok(());
    }
    let mut publisher = Publisher::new(hub.cluster.clone(), instance, outbox, syncer, hub.clone());
    while let Some(survey) = hub.survey.load_full() {
        let is_last = drained.load(Ordering::Acquire);
        if !publisher.step(&survey)? && is_last {
            break;
        }
    }
    publisher.retire();
    Ok(())
}

pub fn recompute(hub: &Arc<Hub>, jobs: &Receiver<Job>) -> anyhow::Result<()> {
    // On Linux a niceness belongs to the thread that sets it.
    let lower = |_| {
        _ = cfg!(target_os = "linux").then(|| rustix::process::setpriority_process(None, BACKGROUND_NICENESS))
    };
    let pool = rayon::ThreadPoolBuilder::new()
        .thread_name(|index| format!("recompute-{index}"))
        .start_handler(lower)
        .build()?;
    for job in jobs {
        let started = Instant::now();
        let (mut done, audit) = pool.install(|| job.run());
        (0..CATCH_UPS).for_each(|_| pool.install(|| done.catch_up(&hub.view.load_full().market.book)));
        // These wait as long as it takes: a result that was dropped would block every later run.
        let _ = hub.messages.send(Message::Recomputed(Box::new(done), started.elapsed().as_secs_f64()));
        if let Some(audit) = audit {
            let _ = hub.messages.send(Message::Audited(pool.install(|| audit.run())));
        }
    }
    Ok(())
}

/// Syncs the store, and asks for a reload when the config file has changed and then stayed the same for a moment.
pub fn keep_house(hub: &Arc<Hub>, syncer: &Syncer, config: Option<&PathBuf>) -> anyhow::Result<()> {
    let stamp =
        || config.and_then(|path| path.metadata().ok()).map(|file| (file.modified().ok(), file.len()));
    let (mut loaded, mut seen) = (stamp(), stamp());
    while pause(hub, SEAL_EVERY) {
        syncer.seal()?;
        hub.metrics.store_size.set(syncer.size_bytes() as f64);
        if std::mem::replace(&mut seen, stamp()) == seen && seen != loaded {
            loaded = seen;
            let _ = hub.tell(Message::Reload(None));
        }
    }
    Ok(())
}
