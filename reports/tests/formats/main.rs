//! The report's data and its renderers, on made-up results.

mod combining;
mod hostile;
mod samples;
mod sizes;
mod snapshots;
