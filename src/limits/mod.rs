//! Limits: which apply to whom, where each stands, the alerts when that changes, and what officers do then.

mod contributors;
mod gauge;
mod rules;
mod standing;
mod watch;
mod workflow;

pub use contributors::contributors;
pub use gauge::{KeySums, MetricReader, Reading};
pub use rules::{Cadence, LimitSettings, Metric, Rule, Rules, State};
pub use standing::{Standing, standings};
pub use watch::{Alert, Attribution, Cause, Incident, IncidentTracker, Incidents, incident_key};
pub use workflow::{Acknowledgement, Action, AuditEntry, Command, Increase, Reservation, Workflow};
