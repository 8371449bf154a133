//! Records of other systems, from their bytes to the book.
//!
//! `debezium.jsonl` is what Debezium 3.7 sent for the tables of `config/debezium`. `tests/avro/write.py` makes `avro.json`.

mod avro;
mod debezium;
mod envelopes;
mod feed;
mod fuzz;
mod mappings;
