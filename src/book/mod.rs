//! Events, loans, obligors and money.
//!
//! An event is a stamped set of facts, and each fact keeps its latest value. Merging events is therefore
//! commutative and idempotent: any order and any duplicates give the same book.

mod catalog;
mod decode;
mod event;
mod fact;
mod fields;
mod ledger;
mod load;
mod loans;
mod market;
mod money;
mod names;
mod position;
mod rejection;
mod restate;
mod totals;
mod view;
pub mod wire;

pub use catalog::{Catalog, Country, DEFAULT_RATING, FxSettings};
pub use decode::{MAX_RECORD_BYTES, decode, decode_load_marker, salvage};
pub use event::{Event, EventKind, ObligorFacts, Stamp, Text, UNDATED};
pub use fields::{Fields, Scalar};
pub use ledger::{Book, LoanPart};
pub use load::{LoadMarker, LoadStage};
pub use market::MarketSettings;
pub use money::Money;
pub use position::{Amounts, Change, Holding, Position, Positions, Status, TransferRisk, USUAL_MATURITY};
pub use rejection::{Code, Rejection};
pub use totals::{Scope, ScopeKey, Total, Totals};
pub use view::{BookView, day_of};
