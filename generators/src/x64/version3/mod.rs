//! x64 frames with version 3 records, and the APX instructions that need them.
//!
//! Version 3 lists what each epilog does, so these functions are free of the rules that shape those
//! of the older versions, and have a generator of their own. A drawn [`plan::FunctionPlan`] is
//! reconciled, and a [`writer::Writer`] writes it and notes the codes that [`entries`] encodes.

mod apx;
mod entries;
mod epilog;
mod families;
mod features;
mod plan;
mod prolog;
mod reconcile;
mod spaces;
mod strategy;
mod writer;

pub(super) use self::{
    families::FAMILIES,
    features::{FEATURES, NOT_GENERATED},
    spaces::spaces,
};
