//! Language handlers and their data, which end a record in the same way on every architecture.

use proptest::{collection::vec, prelude::*};
use winunwind_model::{Arch, Described, Function, Handler, Role, Scope};

use crate::{
    draw::one_of,
    program::{Layout, Piece, described},
};

/// A function's handler. It has an address, and never runs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HandlerPlan {
    pub search: bool,
    pub unwind: bool,
    /// The rows for `__C_specific_handler`. With none, the data is one private word.
    scopes: Vec<ScopePlan>,
}

/// A guarded range, as shares of the function's instructions in 256ths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct ScopePlan {
    ends: (u8, u8),
    guard: Guard,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Guard {
    Finally,
    Filter,
    AlwaysHandle,
}

/// Handlers as `arch` has them: only x64 tells the two passes apart.
pub(crate) fn handlers(arch: Arch) -> impl Strategy<Value = HandlerPlan> {
    let passes: &[(bool, bool)] = match arch {
        Arch::X64 => &[(true, true), (true, false), (false, true)],
        Arch::Arm64 | Arch::Arm => &[(true, true)],
    };
    let guard = one_of(&[Guard::Finally, Guard::Filter, Guard::AlwaysHandle]);
    let scope = (any::<(u8, u8)>(), guard).prop_map(|(ends, guard)| ScopePlan { ends, guard });
    (one_of(passes), vec(scope, 0..4)).prop_map(|((search, unwind), scopes)| HandlerPlan {
        search,
        unwind,
        scopes,
    })
}

impl HandlerPlan {
    pub fn has_scopes(&self) -> bool {
        !self.scopes.is_empty()
    }

    /// Ends `parts`, which must become the next record of the image, with the handler's RVA and
    /// data, and states the handler on `piece`.
    pub fn append(&self, layout: &mut Layout, piece: Piece, parts: &mut Vec<Described>) {
        let thumb = layout.subject.arch.thumb_bit() as u32;
        let before: usize = parts.iter().map(|part| part.bytes.len()).sum();
        let mut handler = Handler::default();
        (handler.search, handler.unwind) = (self.search, self.unwind);
        handler.rva = next_decoy(layout, piece) | thumb;
        handler.data = layout.next_rva(piece) + before as u32 + 4;
        let function = layout.function(piece);
        let rows = self.scopes.iter();
        handler.scopes = rows.map(|row| row.place(function, thumb)).collect();
        handler.scopes.sort_by_key(|scope| scope.end - scope.begin);

        let meaning = format!("handler={:#x}", handler.rva);
        parts.push(described(handler.rva.to_le_bytes(), meaning));
        parts.push(match handler.scopes.len() as u32 {
            0 => described(*b"data", "the handler's data"),
            count => described(count.to_le_bytes(), format!("C scopes: {count}")),
        });
        parts.extend(handler.scopes.iter().map(describe));
        function.handler = Some(handler);
    }
}

/// An address in the code that differs from one function to the next.
fn next_decoy(layout: &mut Layout, piece: Piece) -> u32 {
    let &mut Function { image, rva, .. } = layout.function(piece);
    let functions = layout.subject.functions.iter();
    let decoys = functions.filter(|it| it.role == Role::Decoy && it.image == image && it.rva > rva);
    decoys.map(|decoy| decoy.rva).min().unwrap_or(rva)
}

impl ScopePlan {
    fn place(&self, function: &Function, thumb: u32) -> Scope {
        let instruction =
            |share: u8| &function.code[usize::from(share) * function.code.len() / 256];
        let (first, last) = (self.ends.0.min(self.ends.1), self.ends.0.max(self.ends.1));
        let address = |offset: u32| (function.rva + offset) | thumb;
        let (routine, block) = (address(function.length), address(instruction(last).offset));
        let (handler, target) = match self.guard {
            Guard::Finally => (routine, 0),
            Guard::Filter => (routine, block),
            Guard::AlwaysHandle => (1, block),
        };
        Scope {
            begin: address(instruction(first).offset),
            end: address(instruction(last).end()),
            handler,
            target,
        }
    }
}

fn describe(scope: &Scope) -> Described {
    let Scope {
        begin,
        end,
        handler,
        target,
    } = *scope;
    let guard = match target {
        0 => format!("__finally {handler:#x}"),
        _ => format!("__except ({handler:#x}) at {target:#x}"),
    };
    let words = [begin, end, handler, target].map(u32::to_le_bytes);
    described(words.concat(), format!("{begin:#x}..{end:#x}: {guard}"))
}
