//! The results of winunwind as plain data, and every way to draw them.
//!
//! Fill a [`Report`] by pushing onto its lists in any order, and join the parts of a run with
//! [`Report::add`]. [`Report::tidy`] folds repeated entries and works out the totals.

mod combine;
mod data;
mod groups;
mod html;
mod identity;
mod json;
mod junit;
mod markdown;
mod overview;
mod sarif;
mod shards;
pub mod text;
mod words;

pub use data::{
    caveat::{Caveat, UnjudgedRange},
    counts::{Bytes, Cell, Counts, Exhaustive, Row, Score, Totals},
    finding::{CaseFile, Finding, Status},
    report::{Command, Handover, Note, Report, SCHEMA, Shard, ShardError},
    source::{Culprit, Source, SourceLine},
    viewer::{Code, Comparison, Line, Listing, Slot, Step, Verdict, Viewer},
};
pub use json::ReadError;
pub use shards::{MergeError, merge};
pub use words::shell_quote;
