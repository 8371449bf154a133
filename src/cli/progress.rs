//! A progress bar. It shows only on a terminal, and only once the work has taken a moment.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const STEPS: f64 = 1000.0;
const QUIET_FOR: Duration = Duration::from_millis(300);

pub struct ProgressLine(ProgressBar);

impl ProgressLine {
    pub fn new(doing: &'static str) -> Self {
        let style = ProgressStyle::with_template("{msg} {bar:40} {percent}% {elapsed}")
            .unwrap_or_else(|_| ProgressStyle::default_bar());
        Self(
            ProgressBar::new(STEPS as u64)
                .with_style(style)
                .with_message(doing)
                .with_finish(ProgressFinish::AndClear),
        )
    }

    pub fn set(&self, share: f64) {
        if self.0.elapsed() > QUIET_FOR {
            self.0.set_position((share * STEPS) as u64);
        }
    }
}
