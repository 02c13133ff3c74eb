//! A plan, whatever its architecture and family.

use std::{fmt, sync::Arc};

use proptest::strategy::{BoxedStrategy, Strategy};
use winunwind_model::{Arch, Subject};

use crate::{AssembleError, Assembler, program::Program};

/// What a family's own plan type does.
pub(crate) trait Recipe: fmt::Debug + Send + Sync + 'static {
    fn arch(&self) -> Arch;

    /// Writes the code, the paths and the title, and says how to encode the unwind data.
    fn emit(&self, program: &mut Program) -> Result<(), BuildError>;
}

/// The description of a valid function, or of a whole stack of them.
#[derive(Clone)]
pub struct Plan(Arc<dyn Recipe>);

impl Plan {
    pub(crate) fn new(recipe: impl Recipe) -> Self {
        Self(Arc::new(recipe))
    }

    /// Makes the code, unwind data, labels and paths. `seed` and `origin` are left to the caller.
    pub fn build(&self, assembler: &mut Assembler) -> Result<Subject, BuildError> {
        let mut program = Program::new(self.0.arch());
        self.0.emit(&mut program)?;
        program.build(assembler)
    }
}

impl fmt::Debug for Plan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A family's strategy, from that of its own plan type.
pub(crate) fn plans(recipes: impl Strategy<Value: Recipe> + 'static) -> BoxedStrategy<Plan> {
    recipes.prop_map(Plan::new).boxed()
}

/// A plan could not be built, which is always a fault of its generator.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BuildError {
    /// Keystone refused an instruction.
    #[error(transparent)]
    Assemble(#[from] AssembleError),
    /// A branch does not reach, or a value does not fit its field.
    #[error("the plan cannot be encoded: {0}")]
    Unencodable(String),
}

impl BuildError {
    pub(crate) fn overflow(overflow: winunwind_encoder::Overflow) -> Self {
        Self::Unencodable(overflow.to_string())
    }
}
