//! Where the instructions of a function's entries start.
//!
//! The analysis takes a table's word for where a pad starts, so its instructions cannot show that a
//! pad starts inside one. The entries are read from front to back for that.

use std::ops::Range;

use winunwind_analysis::decode::Decoder;

use super::{FunctionCode, Guarded};
use crate::{
    binary::{Module, range_at},
    table::handlers::HandlerTable,
};

/// The instructions that were read, in order. Data, and what cannot be decoded, leave gaps.
#[derive(Default)]
pub(super) struct Boundaries(Vec<Range<u32>>);

impl Boundaries {
    pub fn of(
        module: &Module,
        entries: &[Guarded<'_>],
        function: FunctionCode<'_>,
        table: &HandlerTable,
        decoder: &mut Decoder,
    ) -> Self {
        let targets = entries[0].owns_table.then(|| table.rows.targets());
        let mut targets: Vec<u32> = targets.into_iter().flatten().map(|it| it.value).collect();
        targets.sort_unstable();
        let next_reached = |rva: u32| {
            let index = function.code.partition_point(|code| code.start <= rva);
            function.code.get(index).map_or(u32::MAX, |code| code.start)
        };
        let (mut instructions, mut operations) = (Vec::new(), Vec::new());
        for Guarded { entry, .. } in entries {
            let mut rva = entry.range.start;
            while rva < entry.range.end {
                let resumption = next_reached(rva);
                let code = module.bytes().get(rva as usize..).unwrap_or_default();
                operations.clear();
                let length = decoder.plain(code).map(|it| it.length);
                let length =
                    length.or_else(|| Some(decoder.skim(code, rva, &mut operations)?.length));
                let end = length.map(|length| rva.saturating_add(length.into()));
                // Bytes that nothing reaches give way to code that a jump is known to reach.
                let end = end.filter(|&end| {
                    range_at(function.data, rva).is_none()
                        && (end <= resumption || targets.binary_search(&resumption).is_ok())
                });
                instructions.extend(end.map(|end| rva..end));
                rva = end.unwrap_or(resumption);
            }
        }
        Self(instructions)
    }

    /// The start of the instruction that `rva` lies in, as far as that is known.
    pub fn start_of(&self, rva: u32) -> u32 {
        self.instruction_around(rva).unwrap_or(rva)
    }

    /// The start of the instruction that `rva` lies in, if that starts before `rva`.
    pub fn instruction_around(&self, rva: u32) -> Option<u32> {
        let start = range_at(&self.0, rva)?.start;
        (start != rva).then_some(start)
    }
}
