//! The ways in which reports and counters reach people and programs.

pub mod hints;
pub mod http;
mod json_rows;
pub mod logging;
mod printer;
pub mod stdout;
mod summary;
pub mod table;

pub use printer::{Format, Printer, Style, Tables};
pub use summary::{Summary, SummaryFile, exporter_table, latency_table};
