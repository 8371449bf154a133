//! One synchronous state machine: records and the time go in; alerts, figures and requests to recompute come out.
//! It does no I/O and reads no clock, so `run`, `demo` and `replay` all drive the same code.

mod checks;
mod flag;
mod intake;
mod loads;
mod machine;
mod memory;
mod movement;
mod recompute;
mod record;
mod report;
mod setup;
mod triggers;
mod view;

pub use flag::Flag;
pub use loads::LOAD_TIMEOUT;
pub use machine::{Monitor, Output};
pub use memory::{Counters, EventCounts, Memory};
pub use movement::{Explanation, explain};
pub use recompute::{Audit, Done, Job, Recomputation};
pub use record::{Content, LogIdentity, Notice, Origin, Record, Rejected, Tidings};
pub use report::{Figures, Line, Portfolio, Report, SegmentLine, StressLine};
pub use setup::Setup;
pub use triggers::{Reason, RecomputeSettings};
pub use view::{Basis, Inputs, Offset, View};
