//! The report's data and its renderers, on made-up results.

mod combining;
mod groups;
mod hostile;
mod reservations;
mod samples;
mod sarif;
mod sizes;
mod snapshots;
