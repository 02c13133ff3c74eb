//! What each architecture offers: families to draw from, spaces to enumerate, features to cover.

use std::{fmt, sync::Arc};

use proptest::strategy::BoxedStrategy;
use winunwind_model::{Arch, Region};

use crate::Plan;

/// All that one architecture generates.
pub(crate) struct Catalog {
    pub families: &'static [Family],
    pub features: &'static [FeatureInfo],
    pub spaces: fn() -> Vec<Space>,
    pub not_generated: &'static [(&'static str, &'static str)],
}

/// One kind of frame, and the strategy that draws its plans.
#[derive(Clone, Copy, Debug)]
pub struct Family {
    arch: Arch,
    name: &'static str,
    about: &'static str,
    weight: u32,
    strategy: fn() -> BoxedStrategy<Plan>,
}

impl Family {
    pub(crate) const fn new(
        arch: Arch,
        name: &'static str,
        about: &'static str,
        weight: u32,
        strategy: fn() -> BoxedStrategy<Plan>,
    ) -> Self {
        Self {
            arch,
            name,
            about,
            weight,
            strategy,
        }
    }

    /// Its name, such as `x64::frame-register`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The architecture of its plans.
    pub fn arch(&self) -> Arch {
        self.arch
    }

    /// What its frames have in common, in one line.
    pub fn about(&self) -> &'static str {
        self.about
    }

    /// Its share of a sweep, relative to the other families of its architecture.
    pub fn weight(&self) -> u32 {
        self.weight
    }

    /// Draws and shrinks its plans. Make it once per thread, and draw from it many times.
    pub fn strategy(&self) -> BoxedStrategy<Plan> {
        (self.strategy)()
    }
}

/// An unwind code or layout: one row of the coverage matrix.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FeatureInfo {
    /// The name that labels and layouts use.
    pub name: &'static str,
    /// What it is, in one line.
    pub about: &'static str,
    /// The regions in which it can occur.
    pub regions: &'static [Region],
}

impl FeatureInfo {
    pub(crate) const fn new(
        name: &'static str,
        about: &'static str,
        regions: &'static [Region],
    ) -> Self {
        Self {
            name,
            about,
            regions,
        }
    }
}

/// Why a member of a [`Space`] is not run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, thiserror::Error)]
#[error("{0}")]
pub struct LeftOut(pub &'static str);

/// Every value of one encoding, each with a plan that uses it or a reason why there is none.
#[derive(Clone)]
pub struct Space {
    name: &'static str,
    len: u64,
    plan: Arc<dyn Fn(u64) -> Result<Plan, LeftOut> + Send + Sync>,
}

impl Space {
    pub(crate) fn new(
        name: &'static str,
        len: u64,
        plan: impl Fn(u64) -> Result<Plan, LeftOut> + Send + Sync + 'static,
    ) -> Self {
        let plan = Arc::new(plan);
        Self { name, len, plan }
    }

    /// Its name, such as `x64::exhaustive::alloc-small`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// How many values it has, those left out included.
    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether it has no value.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The plan for value number `index`.
    pub fn plan(&self, index: u64) -> Result<Plan, LeftOut> {
        if index >= self.len {
            return Err(LeftOut("the index lies outside the space"));
        }
        (self.plan)(index)
    }
}

impl fmt::Debug for Space {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({} values)", self.name, self.len)
    }
}

/// The names whose conditions hold.
pub(crate) fn present<const N: usize>(
    names: [(bool, &'static str); N],
) -> impl Iterator<Item = &'static str> {
    names.into_iter().filter(|it| it.0).map(|it| it.1)
}
