//! x64 frames.
//!
//! A drawn [`plan::FramePlan`] is reconciled, laid out as a [`frame::Frame`], and written by a
//! [`writer::Writer`], which notes the codes that [`entries::Entries`] encodes in the end.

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
mod writer;

pub use self::masm::Masm;
use crate::catalog::Catalog;

pub(crate) const CATALOG: Catalog = Catalog {
    families: families::FAMILIES,
    features: features::FEATURES,
    spaces: spaces::spaces,
    not_generated: features::NOT_GENERATED,
};
