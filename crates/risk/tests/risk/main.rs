//! The engines and the models, against exact answers, published tables and each other.

mod accuracy;
mod carry;
mod effects;
mod errors;
mod joint;
mod models;
mod properties;
