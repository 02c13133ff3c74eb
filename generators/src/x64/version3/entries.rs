//! The table entries of one function, and how each gets its record once the code is placed.

use winunwind_encoder::x64::{
    CHAININFO, EHANDLER, UHANDLER, runtime_function,
    version3::{Code, Encoded, Epilog, MOST_EPILOGS, MOST_OPERATIONS, Operation, Record, Style},
};
use winunwind_model::{Feature, Unwind};

use super::features;
use crate::{
    BuildError,
    catalog::present,
    handler::HandlerPlan,
    program::{CodeLabel, Layout, Piece},
};

#[derive(Debug)]
pub(super) struct TableEntry {
    pub piece: Piece,
    /// The index of the entry that it is chained to.
    pub parent: Option<usize>,
    pub prolog_end: CodeLabel,
    /// In the order of the prolog, each with the start of its instruction.
    pub codes: Vec<(CodeLabel, Operation)>,
    pub epilogs: Vec<ListedEpilog>,
}

#[derive(Debug)]
pub(super) struct ListedEpilog {
    pub start: CodeLabel,
    pub last_instruction: CodeLabel,
    pub to_parent: bool,
    pub codes: Vec<(CodeLabel, Operation)>,
}

/// All entries of a function. One refers only to those before it.
#[derive(Debug)]
pub(super) struct Entries {
    pub list: Vec<TableEntry>,
    pub handler: Option<HandlerPlan>,
    pub style: Style,
}

fn placed(layout: &Layout, codes: &[(CodeLabel, Operation)], start: u32) -> Vec<Code> {
    let place = |&(code_label, operation): &(CodeLabel, Operation)| {
        (layout.offset(code_label) - start, operation)
    };
    codes.iter().map(place).collect()
}

impl Entries {
    pub fn encode(&self, layout: &mut Layout) -> Result<(), BuildError> {
        for entry in &self.list {
            let record = self.record(layout, entry);
            let encoded = record.encode();
            let encoded = encoded.map_err(|why| BuildError::Unencodable(why.to_string()))?;
            self.state_coverage(layout, entry, (&record, &encoded));
            let mut parts = encoded.parts;
            match (entry.parent, &self.handler) {
                (Some(parent), _) => {
                    let parent = layout.function(self.list[parent].piece);
                    let Unwind::Record { rva, .. } = parent.unwind else {
                        unreachable!("a parent is encoded before its children");
                    };
                    let words = [parent.rva, parent.rva + parent.length, rva];
                    parts.push(runtime_function("parent", words));
                    layout.function(entry.piece).handler = parent.handler.clone();
                }
                (None, Some(handler)) => handler.append(layout, entry.piece, &mut parts),
                (None, None) => {}
            }
            layout.record(entry.piece, parts);
        }
        Ok(())
    }

    fn record(&self, layout: &mut Layout, entry: &TableEntry) -> Record {
        let epilog = |listed: &ListedEpilog| {
            let start = layout.offset(listed.start);
            Epilog {
                start,
                last_instruction: layout.offset(listed.last_instruction) - start,
                to_parent: listed.to_parent,
                codes: placed(layout, &listed.codes, start),
            }
        };
        Record {
            flags: match (entry.parent, &self.handler) {
                (Some(_), _) => CHAININFO,
                (_, Some(it)) => {
                    (u8::from(it.search) * EHANDLER) | (u8::from(it.unwind) * UHANDLER)
                }
                (_, None) => 0,
            },
            prolog_size: layout.offset(entry.prolog_end),
            codes: placed(layout, &entry.codes, 0),
            epilogs: entry.epilogs.iter().map(epilog).collect(),
            length: layout.function(entry.piece).length,
            style: self.style,
        }
    }

    fn state_coverage(
        &self,
        layout: &mut Layout,
        entry: &TableEntry,
        (record, encoded): (&Record, &Encoded),
    ) {
        let function = layout.function(entry.piece);
        let lineage = std::iter::successors(Some(entry), |it| Some(&self.list[it.parent?]));
        for &(_, operation) in lineage.flat_map(|entry| &entry.codes) {
            let feature = Feature::Borrowed(features::of(operation));
            if matches!(operation, Operation::MachineFrame { .. }) {
                // It stands for no instruction, and is undone from every region.
                function.layouts.push(feature);
            } else if !function.body_codes.contains(&feature) {
                function.body_codes.push(feature);
            }
        }
        let (has_epilogs, from_start) = (!record.epilogs.is_empty(), record.style.from_start);
        let layouts = [
            (true, "version-3"),
            (encoded.large_prolog, "v3/LARGE"),
            (record.prolog_size > 0xFF, "v3/prolog/over-255-bytes"),
            (record.codes.len() == MOST_OPERATIONS, "v3/operations/31"),
            (record.epilogs.len() == MOST_EPILOGS, "v3/epilogs/7"),
            (has_epilogs && from_start, "v3/epilogs/from-start"),
            (has_epilogs && !from_start, "v3/epilogs/from-end"),
            (encoded.large_epilog, "v3/epilog/LARGE"),
            (
                record.epilogs.iter().any(|it| it.last_instruction > 0xFF),
                "v3/epilog/over-255-bytes",
            ),
            (encoded.inherits, "v3/epilog/inherited"),
            (encoded.shares, "v3/epilog/shared-operations"),
            (entry.parent.is_some(), "v3/chained"),
            (self.handler.is_some(), "v3/handler"),
        ];
        (function.layouts).extend(present(layouts).map(Feature::Borrowed));
        function.layouts.dedup();
    }
}
