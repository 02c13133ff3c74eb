//! Holds a module's table against the frame states of its code.
//!
//! The analysis gives the states, a [`Tracer`] makes each concrete, and the one judge runs the
//! unwinder on it. Nearly every function is right, so each is first only screened, while its states
//! are at hand. The few others are then [examined](Examiner) in full.

mod body;
mod causes;
mod evidence;
mod examine;
mod external;
mod hazards;
mod moving_helpers;
mod screen;
mod state_judge;
mod tracer;

use winunwind_analysis::{Frames, Function, Input, Origin, Program, sorted};
use winunwind_judge::focus::Focus;
use winunwind_model::{Arch, RegisterSet};

use self::{body::Bodies, screen::Screener};
pub use self::{
    evidence::{Evidence, PathStep, ProofFinding, Witness},
    examine::{Examination, Examiner, Unchecked},
    tracer::Tracer,
};
use crate::{binary::Module, table::Table};

/// What can be said of a function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Its table is right at every instruction that counts, on every path.
    Proved,
    /// On some path its state contradicts its table.
    Wrong,
    NotProved,
}

/// The part of the judgement that is asked for.
#[derive(Clone, Copy, Debug)]
pub struct Scope {
    /// The registers that are compared.
    pub registers: RegisterSet,
    pub at_calls_only: bool,
}

impl Scope {
    pub const WHOLE: Self = Self {
        registers: RegisterSet::ALL,
        at_calls_only: false,
    };

    pub fn of(focus: &Focus, arch: Arch) -> Self {
        Self {
            registers: focus.registers(arch),
            at_calls_only: focus.at_calls_only,
        }
    }
}

/// One module's functions, ready to be judged.
pub struct Proof<'a> {
    pub module: &'a Module,
    pub table: &'a Table,
    pub program: Program<'a>,
    pub scope: Scope,
    bodies: Bodies<'a>,
    /// For each function that the screening found right: how many instructions it has.
    screened: Vec<Option<u32>>,
}

/// What the analysis may know of `module`.
pub fn input<'a>(module: &'a Module, table: &Table) -> Input<'a> {
    let mut hints = table.hints(module);
    for (&start, pads) in &module.pads {
        if let Some(index) = table.entries.index_at(start) {
            let known = hints.entries[index]
                .pads
                .map(|list| hints.pads[list].clone());
            hints.entries[index].pads = Some(hints.pads.len());
            hints
                .pads
                .push([known.unwrap_or_default(), pads.clone()].concat());
        }
    }
    let symbols = module
        .symbols
        .iter()
        .filter(|symbol| module.is_executable(symbol.rva));
    Input {
        arch: module.arch,
        base: module.base(),
        bytes: module.bytes(),
        executable: &module.executable,
        read_only: &module.read_only,
        arm64ec: &module.arm64ec,
        data: &module.data,
        entry_points: &module.entry_points,
        public: &module.public,
        address_taken: sorted(
            module
                .address_taken
                .iter()
                .copied()
                .chain(hints.address_taken),
        ),
        pointers: &module.pointers,
        imports: &module.imports,
        externals: &module.externals,
        symbols: symbols
            .map(|symbol| (symbol.rva, symbol.name.as_str()))
            .collect(),
        contracts: &module.contracts,
        resumed: &module.resumed,
        fragments: &module.fragments,
        entries: hints.entries,
        pads: hints.pads,
        profile: module.profile.clone(),
    }
}

impl<'a> Proof<'a> {
    /// Analyses `module` on `jobs` threads, and screens every function.
    pub fn new(module: &'a Module, table: &'a Table, scope: Scope, jobs: usize) -> Self {
        let bodies = Bodies::new(module, table);
        let screener = || Screener::new(module, bodies.clone(), scope.registers);
        let screen =
            |screener: &mut Screener<'a>, function: &Function, frames: &mut Frames<'_, 'a>| {
                (!scope.at_calls_only).then(|| screener.screen(function, frames))?
            };
        let (program, screened) = Program::inspect(input(module, table), jobs, screener, screen);
        Self {
            module,
            table,
            program,
            scope,
            bodies,
            screened,
        }
    }

    /// The same with no screening, which is quicker where few of the functions will be asked for.
    pub fn unscreened(module: &'a Module, table: &'a Table, scope: Scope, jobs: usize) -> Self {
        Self {
            module,
            table,
            program: Program::analyse(input(module, table), jobs),
            scope,
            bodies: Bodies::new(module, table),
            screened: Vec::new(),
        }
    }

    /// Each thread needs its own.
    pub fn examiner(&self) -> Examiner<'_, 'a> {
        Examiner::new(self)
    }

    /// Whether `function` is really a fragment whose parent was not found: nothing leads to its
    /// entry, its code cannot stand alone, and its codes agree.
    pub fn is_orphan(&self, function: &Function) -> bool {
        let claims = || {
            self.table
                .entries
                .starting_at(function.start)
                .map(|entry| entry.claims)
        };
        function.origin >= Origin::Stated
            && !function.is_self_contained
            && claims().is_some_and(|claims| claims.is_fragment())
    }
}
