//! `harness check` on what real assemblers, compilers and linkers write.

mod crossing;
mod explanations;
mod formats;
mod loading;
mod output;
mod pairs;
mod sizes;
mod source_lines;
mod verdicts;
pub mod workshop;
