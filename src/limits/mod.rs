//! Limits: which apply to whom, where each stands, the alerts when that changes, and what officers do then.

mod contributors;
mod gauge;
mod rules;
mod standing;
mod watch;
mod workflow;

pub use contributors::contributors;
pub use gauge::{Gauge, Reading, Slices};
pub use rules::{LimitSettings, Metric, Pace, Rule, Rules, State};
pub use standing::{Standing, standings};
pub use watch::{Alert, Cause, Incident, Incidents, Occasion, Watch, incident_key};
pub use workflow::{Acknowledgement, Action, AuditEntry, Command, Increase, Reservation, Workflow};
