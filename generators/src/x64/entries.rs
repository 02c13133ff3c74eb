//! The table entries of one function, and how each gets its unwind data once the code is placed.

use winunwind_encoder::x64::{
    CHAININFO, EHANDLER, Epilogs, Op, Record, UHANDLER, runtime_function,
};
use winunwind_model::{Feature, Unwind};

use super::reconcile::CHAIN_LIMIT;
use crate::{
    BuildError,
    catalog::present,
    handler::HandlerPlan,
    program::{CodeLabel, Layout, Piece},
};

/// How an entry hangs together with the others, which it names by their index.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum EntryKind {
    Primary,
    Chained {
        parent: usize,
    },
    Indirect {
        target: usize,
        hops: u8,
    },
    /// A version 1 record that stands alone, though no call enters it.
    Unchained,
}

#[derive(Debug)]
pub(super) struct TableEntry {
    pub piece: Piece,
    pub kind: EntryKind,
    pub prolog_end: CodeLabel,
    /// In the order of the prolog, each with the place from which it counts.
    pub codes: Vec<(CodeLabel, Op)>,
    /// Version 2: where each epilog starts.
    pub epilogs: Vec<CodeLabel>,
}

/// All entries of a function. One refers only to those before it.
#[derive(Debug)]
pub(super) struct Entries {
    pub list: Vec<TableEntry>,
    pub version2: bool,
    pub frame: Option<(u8, u32)>,
    pub epilog_size: u32,
    pub spells_out_last_epilog: bool,
    pub handler: Option<HandlerPlan>,
}

impl Entries {
    pub fn encode(&self, layout: &mut Layout) -> Result<(), BuildError> {
        for entry in &self.list {
            match entry.kind {
                EntryKind::Indirect { target, hops } => self.redirect(layout, entry, target, hops),
                _ => self.give_record(layout, entry)?,
            }
            self.state_coverage(layout, entry);
        }
        Ok(())
    }

    fn give_record(&self, layout: &mut Layout, entry: &TableEntry) -> Result<(), BuildError> {
        let handler = self
            .handler
            .as_ref()
            .filter(|_| entry.kind == EntryKind::Primary);
        let codes = entry.codes.iter();
        let record = Record {
            version2: self.version2 && entry.kind != EntryKind::Unchained,
            flags: match (entry.kind, handler) {
                (EntryKind::Chained { .. }, _) => CHAININFO,
                (_, Some(it)) => {
                    (u8::from(it.search) * EHANDLER) | (u8::from(it.unwind) * UHANDLER)
                }
                (_, None) => 0,
            },
            prolog_size: layout.offset(entry.prolog_end),
            frame: self.frame,
            epilogs: self.epilogs(layout, entry),
            codes: codes.map(|&(at, op)| (layout.offset(at), op)).collect(),
        };
        let mut parts = record.encode().map_err(BuildError::overflow)?;
        let slots = parts[0].bytes[2];
        let layouts = &mut layout.function(entry.piece).layouts;
        layouts.extend(record_layouts(&record, slots).map(Feature::Borrowed));
        if let EntryKind::Chained { parent } = entry.kind {
            parts.push(runtime_function("parent", self.words(layout, parent)));
        }
        if let Some(handler) = handler {
            handler.append(layout, entry.piece, &mut parts);
        }
        layout.record(entry.piece, parts);
        Ok(())
    }

    fn epilogs(&self, layout: &mut Layout, entry: &TableEntry) -> Option<Epilogs> {
        let length = layout.function(entry.piece).length;
        let starts = entry.epilogs.iter().rev();
        let mut distances: Vec<u32> = starts.map(|&it| length - layout.offset(it)).collect();
        let one_at_end = *distances.first()? == self.epilog_size && !self.spells_out_last_epilog;
        distances.drain(..usize::from(one_at_end));
        Some(Epilogs {
            size: self.epilog_size,
            one_at_end,
            distances,
        })
    }

    /// The harness builds the table, so each hop leads to a copy of an entry among the data.
    fn redirect(&self, layout: &mut Layout, entry: &TableEntry, target: usize, hops: u8) {
        let mut words = self.words(layout, target);
        for _ in 0..hops {
            words[2] = layout.data(entry.piece, vec![runtime_function("entry", words)]) | 1;
        }
        layout.function(entry.piece).unwind = Unwind::Word {
            value: words[2],
            meaning: format!("indirect entry={:#x}", words[2] - 1),
        };
    }

    /// The `RUNTIME_FUNCTION` of an entry that has its record.
    fn words(&self, layout: &mut Layout, index: usize) -> [u32; 3] {
        let function = layout.function(self.list[index].piece);
        let Unwind::Record { rva, .. } = function.unwind else {
            unreachable!("a parent is encoded before its children");
        };
        [function.rva, function.rva + function.length, rva]
    }

    /// The entry itself, then each one that Windows goes on to.
    fn lineage<'a>(&'a self, entry: &'a TableEntry) -> impl Iterator<Item = &'a TableEntry> {
        std::iter::successors(Some(entry), |entry| match entry.kind {
            EntryKind::Chained { parent: next } | EntryKind::Indirect { target: next, .. } => {
                Some(&self.list[next])
            }
            EntryKind::Primary | EntryKind::Unchained => None,
        })
    }

    fn state_coverage(&self, layout: &mut Layout, entry: &TableEntry) {
        let primary = layout.function(self.list[0].piece);
        let (primary_rva, handler) = (primary.rva, primary.handler.clone());
        let function = layout.function(entry.piece);
        for (_, op) in self.lineage(entry).flat_map(|entry| &entry.codes) {
            let feature = Feature::Borrowed(op.feature());
            if matches!(op, Op::MachineFrame { .. }) {
                // It stands for no instruction, and is undone from every region.
                function.layouts.push(feature);
            } else if !function.body_codes.contains(&feature) {
                function.body_codes.push(feature);
            }
        }
        let lineage = self.lineage(entry);
        let depth = lineage
            .filter(|it| matches!(it.kind, EntryKind::Chained { .. }))
            .count();
        let hops = match entry.kind {
            EntryKind::Indirect { hops, .. } => hops,
            _ => 0,
        };
        function.handler = handler.filter(|_| entry.kind != EntryKind::Unchained);
        let handler = self.handler.as_ref().filter(|_| function.handler.is_some());
        let layouts = [
            (depth > 0, "chained"),
            (depth > 0 && self.frame.is_some(), "chained/frame-register"),
            (depth > 0 && handler.is_some(), "chained/handler"),
            (
                depth > 0 && function.rva < primary_rva,
                "chained/below-primary",
            ),
            (depth == CHAIN_LIMIT, "chained/32-deep"),
            (hops > 0, "indirect-entry"),
            (hops > 1, "indirect-entry/several-hops"),
            (handler.is_some_and(|it| it.search), "EHANDLER"),
            (handler.is_some_and(|it| it.unwind), "UHANDLER"),
            (
                handler.is_some_and(HandlerPlan::has_scopes),
                "c-scope-table",
            ),
        ];
        function
            .layouts
            .extend(present(layouts).map(Feature::Borrowed));
    }
}

fn record_layouts(record: &Record, slots: u8) -> impl Iterator<Item = &'static str> + use<> {
    let epilogs = record.epilogs.as_ref();
    let distances = epilogs.map_or(&[][..], |it| &it.distances);
    present([
        (!record.version2, "version-1"),
        (record.version2, "version-2"),
        (record.version2 && epilogs.is_none(), "version-2/no-epilog"),
        (epilogs.is_some_and(|it| it.one_at_end), "EPILOG/at-end"),
        (!distances.is_empty(), "EPILOG/distance"),
        (
            distances.iter().any(|&it| it > 0xFF),
            "EPILOG/distance-over-255",
        ),
        (
            epilogs.is_some() && distances.len().is_multiple_of(2),
            "EPILOG/padding",
        ),
        (slots == 0, "slots/none"),
        (slots % 2 == 1, "slots/odd"),
        (slots == 255, "slots/255"),
        (record.prolog_size == 255, "prolog/255-bytes"),
    ])
}
