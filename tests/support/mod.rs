//! What the tests and the benchmarks share.

pub mod broker;
pub mod kafka;
pub mod process;

use std::time::{Duration, Instant};

/// Long enough for a loaded machine. Nothing that passes waits for it.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Asks until there is an answer.
#[track_caller]
pub fn until<T>(what: &str, mut ask: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(answer) = ask() {
            return answer;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}
