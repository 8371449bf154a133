//! What the engines are given: each obligor's position, the sums of those, and the catalog that their numbers refer to.

mod amounts;
mod catalog;
mod cluster;
mod day;
mod default_grades;
mod facility_id;
mod label;
mod market;
mod money;
mod name_table;
mod position;
mod protection;
mod similar_names;
mod totals;
mod tranche;

pub use amounts::{Amounts, USUAL_MATURITY};
pub use catalog::{
    Catalog, CatalogSettings, Country, FxSettings, MAX_FX_RATE, TransferRisk, ZeroPd, is_fx_rate,
};
pub use cluster::{Appraisal, Cluster, Credit, Infection, Luck, Member, Party, Seat};
pub use day::{date_of_day, date_setting, day_of, day_of_date};
pub use default_grades::DEFAULT_RATING;
pub use facility_id::{customer_id, facility_id, split_facility_id};
pub use label::{are_alike, plain_label};
pub use market::{MarketSettings, Observation};
pub use money::Money;
pub use name_table::{NameTable, Text};
pub use position::{Change, Holding, Position, Positions, StatedGrade, Status};
pub use protection::{CollateralKind, Guarantee, Pledge};
pub use totals::{ClassTotal, Scope, ScopeKey, TieTotals, Total, Totals};
pub use tranche::{LossShares, LossTerms, Security, Tranche, Tranches};
