//! `replay`: the daemon's monitor on a file.
//!
//! A file has no clock, so the age threshold is off, and a recomputation is swapped in after half as many events as
//! the book has loans. The result therefore does not depend on the machine's speed.

use std::thread::JoinHandle;
use std::time::Instant;

use anyhow::{Context, ensure};
use jiff::Timestamp;
use serde::Serialize;
use tailwatch_monitor::analysis::{BacktestLine, Watched, backtest, watch_list};
use tailwatch_monitor::book::Book;
use tailwatch_monitor::limits::{Alert, Cadence};
use tailwatch_monitor::machine::{
    DurableState, EventCounts, Monitor, MonitorView, NoticeBody, Offset, Recomputation, RecomputeSettings,
    Recomputed, Record, RecordContent, Rejected, StepOutput,
};
use tailwatch_monitor::recent;
use tailwatch_monitor::report::Report;
use tailwatch_tape::EventFile;

use super::args::{Format, ReplayArgs};
use super::books::{BookFromTape, read, warn_of};
use super::output::{OutputTable, Printable, TableCell, print};
use super::progress::ProgressLine;
use super::report_tables::measured;
use crate::config::Config;

const READ_AT_ONCE: usize = 8192;
const LISTED_REJECTIONS: usize = 1000;
const LISTED_ALERTS: usize = 50;

#[derive(Serialize)]
struct Replayed {
    events: EventCounts,
    alerts: Vec<Alert>,
    /// The first thousand. The offset is the line.
    rejections: Vec<Rejected>,
    recomputations: Vec<Recomputation>,
    backtest: Vec<BacktestLine>,
    watch_list: Vec<Watched>,
    live: Report,
    full: Report,
}

/// A recomputation that is out. It is taken in after a set number of events, so that a replay can be repeated.
struct ReplayedJob {
    /// Gives the result, and the seconds that it took.
    thread: JoinHandle<(Recomputed, f64)>,
    events_left: usize,
}

struct Replay {
    monitor: Monitor,
    alerts: Vec<Alert>,
    rejections: Vec<Rejected>,
    recomputations: Vec<Recomputation>,
    job: Option<ReplayedJob>,
    now: Timestamp,
}

impl Replay {
    fn note(&mut self, output: StepOutput) {
        for notice in output.notices {
            match notice.body {
                NoticeBody::Alert(alert) => self.alerts.push(alert),
                NoticeBody::Rejected(rejected) => {
                    if self.rejections.len() < LISTED_REJECTIONS {
                        self.rejections.push(rejected);
                    }
                }
            }
        }
    }

    fn loans(&self) -> usize {
        self.monitor.book().view().totals.portfolio.loans as usize
    }

    /// Lets `events` go by, and starts the next job if one is due.
    fn recompute(&mut self, events: usize) {
        if let Some(job) = &mut self.job {
            job.events_left = job.events_left.saturating_sub(events);
        }
        if let Some(job) = self.job.take_if(|job| job.events_left == 0) {
            let (done, seconds) = job.thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
            let output = self.monitor.finish(done, seconds, self.now);
            self.note(output);
            self.recomputations.extend(recent::latest(&self.monitor.durable().recomputations, 1));
        }
        if let Some(job) = self.monitor.next_job(true, self.now) {
            let started = Instant::now();
            let thread = std::thread::spawn(move || {
                let (done, _audit) = job.run();
                (done, started.elapsed().as_secs_f64())
            });
            self.job = Some(ReplayedJob { thread, events_left: (self.loans() / 2).max(100) });
        }
    }
}

/// Whether it is known what kind of record this is, even if one of its values is wrong.
fn is_understood(record: &Record) -> bool {
    let RecordContent::Invalid(invalid) = &record.content else { return true };
    invalid.rejected.rejection.field.as_deref().is_some_and(|field| field != "type")
}

pub fn replay(config: Config, args: &ReplayArgs) -> anyhow::Result<()> {
    let now = Timestamp::now();
    let name = args.events.display();
    let mut setup = config.setup.clone();
    setup.recompute = if args.no_recompute { RecomputeSettings::OFF } else { setup.recompute };
    let mut file = EventFile::open(&args.events).with_context(|| format!("cannot read {name}"))?;
    let opening = match &args.book {
        Some(path) => read(&config, path, &args.reading, now)?,
        None => BookFromTape { book: Book::new(setup.model.catalog.clone(), now), skipped_rows: 0 },
    };
    let mut inputs = opening.inputs();
    let has_stress_limits =
        (0..setup.stresses.len()).any(|index| setup.rules.has_cadence(Cadence::Stress(index)));
    let (monitor, output) = Monitor::start(setup.clone(), opening.book, DurableState::default(), now)?;
    let mut run = Replay {
        monitor,
        alerts: Vec::new(),
        rejections: Vec::new(),
        recomputations: Vec::new(),
        job: None,
        now,
    };
    run.note(output);

    let bar = ProgressLine::new("replaying");
    let length = args.events.metadata()?.len().max(1);
    let mut last = None;
    // The next records are read and decoded while these are applied.
    let (sender, receiver) = crossbeam_channel::bounded(2);
    let reader = std::thread::spawn(move || {
        loop {
            let records = file.read(READ_AT_ONCE, now)?;
            if records.is_empty() || sender.send((records, file.bytes_read)).is_err() {
                return std::io::Result::Ok(());
            }
        }
    });
    let mut is_any_understood = false;
    let mut records = receiver
        .into_iter()
        .flat_map(|(records, bytes)| {
            bar.set(bytes as f64 / length as f64);
            is_any_understood = is_any_understood || records.iter().any(is_understood);
            last = records.last().map(|record| record.origin.clone());
            records
        })
        .peekable();
    while records.peek().is_some() {
        let size = args.batch.map_or((run.loans() / 100).clamp(1, READ_AT_ONCE), |size| size as usize);
        let output = run.monitor.process(records.by_ref().take(size), now);
        run.note(output);
        if has_stress_limits {
            let output = run.monitor.refresh_stresses(now);
            run.note(output);
        }
        run.recompute(size);
    }
    drop(records);
    reader.join().ok().context("the reader failed")?.with_context(|| format!("cannot read {name}"))?;
    if let Some(output) = run.monitor.abandon_all_loads(now) {
        eprintln!(
            "warning: {name} has a load_started without all its load_finished, so limits on shares and capital were checked only at the end"
        );
        run.note(output);
    }
    while run.job.is_some() {
        run.recompute(usize::MAX);
    }
    let output = run.monitor.refresh_stresses(now);
    run.note(output);

    if let Some(origin) = last {
        inputs.offsets.push(Offset { topic: origin.topic.into(), partition: 0, offset: origin.offset + 1 });
    }
    let Replay { monitor, alerts, rejections, recomputations, .. } = run;
    let live = MonitorView { computed: None, ..monitor.view(inputs.clone()) };
    // Freeing a large book loan by loan would only delay the exit.
    std::mem::forget(monitor);
    drop(bar);
    let mut full = MonitorView {
        durable: live.durable.clone(),
        has_future_facts: live.has_future_facts,
        ..MonitorView::of_book(&setup, live.snapshot.book.clone(), inputs, now)
    };
    full.snapshot.incidents = live.snapshot.incidents.clone();
    let events = live.durable.counters.events;
    for rejected in rejections.iter().take(10) {
        eprintln!(
            "{name}, line {}: rejected ({}): {}",
            rejected.origin.offset,
            rejected.rejection.code.as_str(),
            rejected.rejection
        );
    }
    ensure!(
        is_any_understood || events.rejected == 0,
        "{name}: no line is an event; each must be one JSON object with a known `type`"
    );
    if !is_any_understood {
        ensure!(args.book.is_some(), "{name}: the file has no events");
        eprintln!("warning: {name} has no events, so the figures are the book's");
    }
    for (count, words) in [
        (events.rejected, "were rejected"),
        (events.conflicts, "tied with another on time and seq and disagreed; send `seq`"),
        (events.negative_balances, "had a negative balance, which counts as zero"),
    ] {
        if count > 0 {
            eprintln!("warning: {count} events {words}");
        }
    }
    if let Some(event) = live.durable.counters.future_event.as_ref().filter(|_| live.has_future_facts) {
        eprintln!(
            "warning: {name}, line {}: the time {} is in the future, and {} later events lost to such a time",
            event.origin.offset, event.time, live.durable.counters.hidden_events
        );
    }
    warn_of(&full);
    // Only JSON lists every obligor.
    let listed = if args.output.format == Format::Json { usize::MAX } else { 10 };
    Ok(print(
        &Replayed {
            events,
            alerts,
            rejections,
            recomputations,
            backtest: backtest(&setup.model, &live.durable.experience),
            watch_list: watch_list(&live.snapshot.book),
            live: live.report(listed, now),
            full: full.report(listed, now),
        },
        args.output.format,
    )?)
}

impl Printable for Replayed {
    fn tables(&self) -> Vec<OutputTable> {
        let counts = [
            ("applied", self.events.applied),
            ("stale", self.events.stale),
            ("rejected", self.events.rejected),
            ("alerts", self.alerts.len() as u64),
            ("recomputations", self.recomputations.len() as u64),
        ];
        let mut alerts = self.csv();
        alerts.title = if alerts.rows.len() > LISTED_ALERTS {
            format!("The last {LISTED_ALERTS} alerts")
        } else {
            "Alerts".into()
        };
        alerts.rows.drain(..alerts.rows.len().saturating_sub(LISTED_ALERTS));
        for row in &mut alerts.rows {
            row.pop();
        }
        alerts.headers = &alerts.headers[..alerts.headers.len() - 1];
        let live = &self.live.portfolio.figures;
        let full = &self.full.portfolio.figures;
        let compared =
            [("VaR", live.var, full.var), ("ES", live.es, full.es), ("capital", live.capital, full.capital)];
        let mut sheets = vec![
            OutputTable::new(
                "Events",
                &[],
                counts.map(|(label, count)| vec![TableCell::text(label), TableCell::Amount(count as f64)]),
            ),
            alerts,
            OutputTable::new(
                "Incremental against full",
                &["", "live", "full"],
                compared.map(|(label, live, full)| {
                    vec![TableCell::text(label), TableCell::Amount(live), TableCell::Amount(full)]
                }),
            ),
        ];
        let tested = self.backtest.iter().filter_map(|line| {
            let test = line.defaults.as_ref()?;
            let lgd = line.lgd.as_ref().and_then(|test| test.light);
            let counts = [test.seen as f64, test.expected, test.red_from as f64].map(TableCell::Amount);
            Some(TableCell::row(
                &line.key,
                counts.into_iter().chain([TableCell::named(test.light), TableCell::named(lgd)]),
            ))
        });
        sheets.push(OutputTable::new(
            "Backtest",
            &["", "defaults", "expected", "red_from", "PD", "LGD"],
            tested,
        ));
        sheets.extend(self.full.tables());
        sheets
    }

    fn csv(&self) -> OutputTable {
        let row = |alert: &Alert| {
            vec![
                TableCell::text(alert.time),
                TableCell::text(&alert.limit),
                TableCell::text(&alert.key),
                TableCell::named(alert.previous),
                TableCell::named(alert.state),
                alert.value.map_or(TableCell::Empty, |value| measured(alert.metric, value)),
                measured(alert.metric, alert.threshold),
                TableCell::named(alert.cause),
                TableCell::named(&alert.event),
                TableCell::text(&alert.id),
            ]
        };
        OutputTable::new(
            "",
            &["time", "limit", "key", "previous", "state", "value", "threshold", "cause", "event", "id"],
            self.alerts.iter().map(row),
        )
    }
}
