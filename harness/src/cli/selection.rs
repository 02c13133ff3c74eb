//! The flags that choose generated functions.

use std::time::Duration;

use clap::Args;
use winunwind_model::Arch;

use crate::{
    quantity::{count, duration, number},
    sweep::{
        DEFAULT_CASES, DEFAULT_SEED,
        source::{Amount, Selection},
    },
};

#[derive(Args)]
#[command(next_help_heading = "Which functions")]
pub(super) struct SelectionFlags {
    /// Architectures: x64, arm64, arm [default: all]
    #[arg(long, value_delimiter = ',', value_name = "ARCH,…")]
    arch: Vec<Arch>,
    /// Only the families that match, such as 'arm64::packed::*'; may be repeated
    #[arg(long, value_name = "GLOB")]
    family: Vec<String>,
    /// Functions for each architecture [default: 20000]
    #[arg(long, value_name = "N", group = "amount", value_parser = count)]
    cases: Option<u64>,
    /// Go on for this long, such as 60s or 2h
    #[arg(long, value_name = "TIME", group = "amount", value_parser = duration)]
    time: Option<Duration>,
    /// Every packed word, and every operand of every short unwind code
    #[arg(long, group = "amount")]
    exhaustive: bool,
    /// The same seed gives the same functions
    #[arg(long, value_name = "S", default_value_t = DEFAULT_SEED, value_parser = number)]
    seed: u64,
}

impl SelectionFlags {
    /// Whether any flag says how many functions there are to be.
    pub(super) fn has_amount(&self) -> bool {
        self.cases.is_some() || self.time.is_some() || self.exhaustive
    }

    pub(super) fn selection(self) -> Selection {
        let all = self.arch.is_empty();
        let archs = Arch::ALL.into_iter();
        Selection {
            archs: archs
                .filter(|arch| all || self.arch.contains(arch))
                .collect(),
            families: self.family,
            amount: match (self.time, self.exhaustive) {
                (Some(time), _) => Amount::Time(time),
                (None, true) => Amount::Exhaustive,
                (None, false) => Amount::Cases(self.cases.unwrap_or(DEFAULT_CASES)),
            },
            seed: self.seed,
        }
    }
}
