//! A whole book under one model: every obligor's position, the ties between them, and their sums.

mod clustering;
mod commit;
mod customers;
mod facility;
mod relations;
mod view;

pub use relations::MAX_GROUP_MEMBERS;
pub use view::{BookView, ExchangeRate, KeyNames};
