//! Repeats in the log what flags the figures, and which events have been counted against their senders.

use tailwatch_monitor::machine::{EventCounts, Flag, MonitorView};

/// What was last logged.
#[derive(Default)]
pub struct TroubleLog {
    flags: Vec<Flag>,
    counts: EventCounts,
}

impl TroubleLog {
    /// Logs what has changed since the last call.
    pub fn update(&mut self, view: &MonitorView) {
        let flags = view.flags();
        if flags != self.flags && !flags.is_empty() {
            tracing::warn!(
                "the figures are flagged {}; docs/runbook.md says what to do",
                serde_json::json!(flags)
            );
        }
        self.flags = flags;

        let before = self.counts;
        let now = view.durable.counters.events;
        warn_of_rise(before.rejected, now.rejected, "events were rejected; /v1/rejected says why");
        warn_of_rise(
            before.conflicts,
            now.conflicts,
            "events tied with another on time and seq and disagreed; send `seq`",
        );
        warn_of_rise(
            before.negative_balances,
            now.negative_balances,
            "events had a negative balance, which counts as zero",
        );
        if let Some(last) = &view.durable.counters.last_unread_field {
            let words = format!("fields could not be read, and were left out; {last}");
            warn_of_rise(before.unread_fields, now.unread_fields, &words);
        }
        self.counts = now;
    }
}

fn warn_of_rise(before: u64, now: u64, what_happened: &str) {
    if now > before {
        tracing::warn!("{} {what_happened}", now - before);
    }
}
