//! x64 frames.
//!
//! A drawn [`plan::FramePlan`] is reconciled, laid out as a [`frame::Frame`], and written by a
//! [`writer::Writer`], which notes the codes that [`entries::Entries`] encodes in the end.
//! That is for versions 1 and 2; [`version3`] has a generator of its own.

mod body;
mod ending;
mod entries;
mod epilog;
mod families;
mod features;
mod fragments;
mod frame;
mod instructions;
mod masm;
mod plan;
mod prolog;
mod reconcile;
mod spaces;
mod stack;
mod strategy;
mod title;
mod version3;
mod writer;

pub use self::masm::Masm;
use crate::catalog::Catalog;

/// One array of the items of two constant slices.
macro_rules! joined {
    ($first:expr, $second:expr) => {
        &const {
            let mut all = [$first[0]; $first.len() + $second.len()];
            let (first, second) = all.split_at_mut($first.len());
            first.copy_from_slice($first);
            second.copy_from_slice($second);
            all
        }
    };
}

pub(crate) const CATALOG: Catalog = Catalog {
    families: joined!(families::FAMILIES, version3::FAMILIES),
    features: joined!(features::FEATURES, version3::FEATURES),
    spaces: || [spaces::spaces(), version3::spaces()].concat(),
    not_generated: joined!(features::NOT_GENERATED, version3::NOT_GENERATED),
};
