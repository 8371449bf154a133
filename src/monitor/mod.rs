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
pub use machine::{Monitor, StepOutput};
pub use memory::{Counters, DurableState, EventCounts};
pub use movement::{Explanation, explain};
pub use recompute::{Audit, Recomputation, RecomputeJob, Recomputed};
pub use record::{LogIdentity, Notice, NoticeBody, Origin, Record, RecordContent, Rejected};
pub use report::{Figures, Portfolio, Report, ReportLine, SegmentLine, StressLine};
pub use setup::MonitorSetup;
pub use triggers::{Reason, RecomputeSettings};
pub use view::{Basis, InputStatus, MonitorView, Offset};
