//! Encodes the table entry of one piece, as a packed word or an `.xdata` record.

use std::collections::BTreeSet;

use winunwind_encoder::xdata::{ALWAYS, EpilogScope, LONGEST, PoolOptions, Record};
use winunwind_model::{Feature, Region, Unwind};

use super::{Code, Format, Isa, RecordPlan};
use crate::{
    BuildError,
    catalog::present,
    program::{CodeLabel, Layout, Piece},
};

/// A described epilog.
pub(super) struct Scope {
    pub start: CodeLabel,
    /// Where its last slot ends, if that is in the piece.
    pub end: Option<CodeLabel>,
    /// Up to and with the end code.
    pub codes: Vec<Code>,
    pub condition: u8,
    /// It is the epilog that the frame's packed word stands for.
    pub canonical: bool,
}

/// What a piece's entry has to say.
pub(super) struct Entry {
    pub piece: Piece,
    pub plan: RecordPlan,
    /// The codes of the prolog in the piece.
    pub own: Vec<Code>,
    /// The codes of the frame that stands at the piece's start, if it is a fragment.
    pub inherited: Option<Vec<Code>>,
    pub scopes: Vec<Scope>,
    /// The fields and layouts of the packed word for the frame.
    pub packing: Option<(u32, Vec<&'static str>)>,
    /// The instructions that have codes, each with its size and the name of one.
    pub coded: Vec<(CodeLabel, u32, &'static str)>,
}

fn add_layouts(layout: &mut Layout, piece: Piece, names: impl IntoIterator<Item = &'static str>) {
    let layouts = &mut layout.function(piece).layouts;
    layouts.extend(names.into_iter().map(Feature::Borrowed));
    layouts.sort_unstable();
    layouts.dedup();
}

impl Entry {
    pub fn encode(mut self, isa: &dyn Isa, layout: &mut Layout) -> Result<(), BuildError> {
        let length = layout.function(self.piece).length;
        let is_packed = self.pack(isa, layout, length);
        self.match_instructions(layout, is_packed)?;
        if is_packed {
            return Ok(());
        }
        self.write_record(isa.format(), layout, length)
    }

    /// The scope, if there is just one and it ends with the piece.
    fn final_scope(&self, layout: &Layout, length: u32) -> Option<&Scope> {
        let [scope] = &self.scopes[..] else {
            return None;
        };
        (layout.offset(scope.end?) == length && scope.condition == ALWAYS).then_some(scope)
    }

    /// Gives the piece a packed word, if one describes it.
    fn pack(&mut self, isa: &dyn Isa, layout: &mut Layout, length: u32) -> bool {
        let epilog = self
            .final_scope(layout, length)
            .is_some_and(|it| it.canonical);
        let fits = (epilog || self.scopes.is_empty())
            && !self.plan.unpacked
            && self.plan.handler.is_none()
            && length / isa.format().unit < 1 << 11;
        let Some((fields, layouts)) = self.packing.take().filter(|_| fits) else {
            return false;
        };
        let prolog = self.inherited.is_none();
        let Some((value, meaning)) = isa.pack(fields, prolog, epilog, length) else {
            return false;
        };
        layout.function(self.piece).unwind = Unwind::Word { value, meaning };
        let kind = if prolog { "packed" } else { "packed fragment" };
        let bare = (prolog && !epilog).then_some("packed, no epilog");
        add_layouts(
            layout,
            self.piece,
            layouts.into_iter().chain([kind]).chain(bare),
        );
        true
    }

    /// Checks that the assembler chose the widths that the codes say, and names the codes.
    fn match_instructions(&self, layout: &mut Layout, is_packed: bool) -> Result<(), BuildError> {
        for &(code_label, size, name) in &self.coded {
            let offset = layout.offset(code_label);
            let function = layout.function(self.piece);
            let index = function.instruction_at(offset).expect("a step was written");
            let instruction = &mut function.code[index];
            if instruction.bytes.len() != size as usize {
                let problem = format!("`{}` does not take {size} bytes", instruction.text);
                return Err(BuildError::Unencodable(problem));
            }
            if !is_packed {
                instruction.label.features.push(Feature::Borrowed(name));
            }
        }
        Ok(())
    }

    /// The sequence at index 0.
    fn body_codes(&self, format: &Format) -> Vec<Code> {
        let mut codes = self.own.clone();
        if let Some(inherited) = &self.inherited {
            codes.extend(format.end_c.map(|end_c| end_c()));
            codes.extend_from_slice(inherited);
        }
        // To a prolog all end codes are alike, so it takes the one that lets an epilog share.
        let shared_end = self.scopes.first().and_then(|scope| scope.codes.last());
        let shared_end = shared_end.filter(|_| !self.plan.unshared).cloned();
        codes.push(shared_end.unwrap_or_else(format.end));
        codes
    }

    /// LLVM gives an ARM64 fragment with no prolog and no epilog the E bit and index 0, which makes
    /// an epilog of its last instruction.
    fn add_dummy_epilog(&self, format: &Format, layout: &mut Layout) -> bool {
        let is_bare = self.own.is_empty() && self.inherited.is_some() && self.scopes.is_empty();
        let wanted = is_bare && self.plan.single && format.end_c.is_some();
        let last = layout.function(self.piece).code.last_mut();
        let Some(last) = last.filter(|last| wanted && last.label.features.is_empty()) else {
            return false;
        };
        (last.label.region, last.label.handler) = (Some(Region::Epilog), false);
        last.label.features.push("dummy epilog".into());
        true
    }

    fn write_record(
        &self,
        format: &Format,
        layout: &mut Layout,
        length: u32,
    ) -> Result<(), BuildError> {
        let single = self.add_dummy_epilog(format, layout)
            || self.plan.single && self.final_scope(layout, length).is_some();
        let body_codes = self.body_codes(format);
        let names = body_codes.iter().map(|code| Feature::Borrowed(code.name));
        let names: BTreeSet<_> = names.collect();
        layout.function(self.piece).body_codes = names.into_iter().collect();
        let scopes = self.scopes.iter().map(|scope| EpilogScope {
            offset: layout.offset(scope.start),
            codes: &scope.codes,
            condition: scope.condition,
        });
        let record = Record {
            length,
            body_codes,
            scopes: scopes.collect(),
            single_epilog: single,
            fragment: self.inherited.is_some(),
            has_handler: self.plan.handler.is_some(),
            extended: self.plan.extended,
            pool: PoolOptions {
                unshared: self.plan.unshared,
                index: self.plan.index,
                unterminated: self.plan.unterminated,
                zero_padding: self.plan.zero_padding,
            },
        };
        let encoded = record.encode(format).map_err(BuildError::overflow)?;
        let mut parts = encoded.parts;
        let layouts = [
            (true, "xdata"),
            (encoded.has_extension_word, "extension word"),
            (single, "epilog in the header"),
            (self.scopes.len() > 1, "several epilogs"),
            (self.inherited.is_some() && self.own.is_empty(), "fragment"),
            (self.plan.handler.is_some(), "handler"),
            (length / format.unit == LONGEST, "longest entry"),
        ];
        let layouts = present(layouts);
        add_layouts(layout, self.piece, layouts.chain(encoded.layouts));
        if let Some(handler) = &self.plan.handler {
            handler.append(layout, self.piece, &mut parts);
        }
        layout.record(self.piece, parts);
        Ok(())
    }
}
