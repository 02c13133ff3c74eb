//! Whose each byte of a module's code is.

use std::ops::Range;

use winunwind_analysis::{
    Function,
    decode::{Decoder, Usage},
    merge_ranges,
};

use crate::{
    binary::{Module, range_at},
    table::{Table, TableEntry},
};

pub(super) struct CodeMap<'a> {
    module: &'a Module,
    table: &'a Table,
    functions: &'a [Function],
    /// Runs of instructions, in order, each with the index of the function that owns it.
    owned: Vec<(Range<u32>, usize)>,
    /// The code that several functions run, in order.
    shared: Vec<Range<u32>>,
}

impl<'a> CodeMap<'a> {
    pub fn new(module: &'a Module, table: &'a Table, functions: &'a [Function]) -> Self {
        let shared = merged(
            functions
                .iter()
                .flat_map(|it| it.borrowed.iter().cloned())
                .collect(),
        );
        let mut map = Self {
            module,
            table,
            functions,
            owned: Vec::new(),
            shared,
        };
        let of_function = |index| map.owned_by(index).map(move |range| (range, index));
        let mut owned: Vec<_> = (0..functions.len()).flat_map(of_function).collect();
        owned.sort_by_key(|(range, _)| range.start);
        map.owned = owned;
        map
    }

    pub fn owned_by(&self, index: usize) -> impl Iterator<Item = Range<u32>> + use<'a> {
        let function = &self.functions[index];
        function.code.iter().flat_map(|code| {
            let holes = overlapping(&function.borrowed, code, |it| it);
            let starts = [code.start]
                .into_iter()
                .chain(holes.iter().map(|it| it.end));
            let ends = holes.iter().map(|it| it.start).chain([code.end]);
            starts
                .zip(ends)
                .map(|(start, end)| start..end)
                .filter(|it| !it.is_empty())
        })
    }

    pub fn owners_in(&self, range: &Range<u32>) -> impl Iterator<Item = usize> + use<'_> {
        overlapping(&self.owned, range, |it| &it.0)
            .iter()
            .map(|&(_, index)| index)
    }

    pub fn owner(&self, rva: u32) -> Option<usize> {
        self.owners_in(&(rva..rva.saturating_add(1))).next()
    }

    pub fn is_shared(&self, rva: u32) -> bool {
        range_at(&self.shared, rva).is_some()
    }

    pub fn shares_code(&self, index: usize) -> bool {
        let mut code = self.functions[index].code.iter();
        code.any(|code| !overlapping(&self.shared, code, |it| it).is_empty())
    }

    /// The old entries over the code that a function owns, in order.
    pub fn entries_of(&self, index: usize) -> Vec<&'a TableEntry> {
        let over = |code| overlapping(&self.table.entries, &code, |it| &it.range);
        let mut entries: Vec<&TableEntry> = self.owned_by(index).flat_map(over).collect();
        entries.dedup_by_key(|entry| entry.range.start);
        entries
    }

    /// Whether a new entry of a function may cover `gap`, which holds none of its instructions.
    /// Code that nothing is known to reach gets no entry that it did not have.
    pub fn may_cover(&self, index: usize, gap: Range<u32>) -> bool {
        let function = &self.functions[index];
        let section = range_at(&self.module.executable, gap.start - 1);
        if section.is_none_or(|it| it.end < gap.end) || self.owners_in(&gap).next().is_some() {
            return false;
        }
        if let [first, rest @ ..] = overlapping(&self.table.entries, &gap, |it| &it.range) {
            let is_own = self.owners_in(&first.range).any(|owner| owner == index);
            let starts_with_it = first.range.start < gap.start && gap.end <= first.range.end;
            if !is_own || !rest.is_empty() || starts_with_it {
                return is_own && rest.is_empty();
            }
        }
        let (mut decoder, mut operations) = (Decoder::new(self.module.arch), Vec::new());
        let mut rva = gap.start;
        while rva < gap.end {
            let bytes = &self.module.bytes()[rva as usize..];
            let data = range_at(&function.data, rva).or(range_at(&self.module.data, rva));
            rva = match (data, decoder.decode(bytes, rva, &mut operations)) {
                (Some(data), _) => data.end,
                (_, Some(it)) if it.usage == Usage::Padding => rva + u32::from(it.length),
                _ if bytes[0] == 0 => rva + 1,
                _ => return false,
            };
        }
        true
    }
}

/// Those of `items`, which are in order and disjoint, that have a byte in `range`.
pub(super) fn overlapping<'i, T>(
    items: &'i [T],
    range: &Range<u32>,
    range_of: impl Fn(&T) -> &Range<u32>,
) -> &'i [T] {
    let from = &items[items.partition_point(|it| range_of(it).end <= range.start)..];
    &from[..from.partition_point(|it| range_of(it).start < range.end)]
}

/// The same bytes, in order and disjoint.
pub(super) fn merged(mut ranges: Vec<Range<u32>>) -> Vec<Range<u32>> {
    merge_ranges(&mut ranges);
    ranges
}
