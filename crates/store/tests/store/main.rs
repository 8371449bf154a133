//! The store, with a monitor on it.

mod crashes;
mod durability;
mod sample;
