//! The book, limits, quotes and the state machine.

mod backtest;
mod book;
mod doubts;
mod each_event;
mod end_of_day;
mod facilities;
mod keys;
mod limits;
mod loads;
mod missing_events;
mod pricing;
mod protection;
mod rebuilds;
mod recompute;
mod upkeep;
mod what_ifs;
