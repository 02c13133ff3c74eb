//! What is known of an image before any function's states are: where code may start, which
//! addresses are named, and which callees never return. It takes one linear sweep of the code.
//!
//! A sweep decodes data too, so nothing here makes a fact. It only chooses what is analysed as a
//! function, and where a table ends.

mod bits;
mod helpers;
mod noreturn;
mod sweep;

use std::ops::Range;

use rustc_hash::{FxHashMap, FxHashSet};

pub(crate) use self::{bits::Bits, helpers::RuntimeHelper, noreturn::Returns};
use crate::{
    EntryHint, Input, Pad, PadKind,
    decode::{Decoder, Instruction, Operation, Usage},
};

/// In instructions.
const LONGEST_PADDING: usize = 256;
/// Fewer printable bytes than this before a zero are too common in code to be called text.
const SHORTEST_TEXT: usize = 6;

pub(crate) struct ImageIndex<'a> {
    pub input: Input<'a>,
    /// Every address that an instruction names or a pointer holds, in order.
    pub references: Vec<u32>,
    /// The code that pointers point to, in order.
    pub pointer_targets: Vec<u32>,
    /// What code under a table entry calls directly.
    pub called: FxHashSet<u32>,
    /// Those of them that nothing else vouches for, each with its first and last call. A jump table
    /// among the code can read as a call.
    pub only_called: FxHashMap<u32, (u32, u32)>,
    /// The funclets that handlers' tables and the toolchain name.
    pub funclets: FxHashMap<u32, PadKind>,
    /// Each list of pads, without the funclets that never lead back to their parent.
    pub leading_pads: Vec<Vec<Pad>>,
    /// Where functions start for all that can be told without analysing any, in order.
    pub starts: Vec<u32>,
    /// What several functions jump to, and none starts at.
    pub shared_targets: FxHashSet<u32>,
    /// Where control cannot simply run on: starts, the ends of entries, and named code.
    pub landmarks: Bits,
    pub helpers: FxHashMap<u32, RuntimeHelper>,
    /// The code under the entries whose unwinding depends on the SVE vector length.
    pub scalable: Vec<Range<u32>>,
    returns: FxHashMap<u32, Returns>,
}

impl<'a> ImageIndex<'a> {
    pub fn new(input: Input<'a>, jobs: usize) -> Self {
        let leading = |pads: &Vec<Pad>| {
            pads.iter()
                .filter(|pad| pad.kind != PadKind::Funclet)
                .cloned()
                .collect()
        };
        let scalable = input.entries.iter().filter(|entry| entry.is_scalable);
        let mut index = Self {
            landmarks: Bits::new(input.bytes.len()),
            funclets: funclets(&input),
            leading_pads: input.pads.iter().map(leading).collect(),
            helpers: helpers::by_name(&input),
            scalable: scalable.map(|entry| entry.range.clone()).collect(),
            input,
            references: Vec::new(),
            pointer_targets: Vec::new(),
            called: FxHashSet::default(),
            only_called: FxHashMap::default(),
            starts: Vec::new(),
            shared_targets: FxHashSet::default(),
            returns: FxHashMap::default(),
        };
        let pointers = index.input.pointers.iter();
        let pointees = sorted(pointers.filter_map(|&slot| index.rva_of(index.pointer_at(slot)?)));
        let in_code = pointees.iter().map(|&rva| index.without_thumb_bit(rva));
        index.pointer_targets = sorted(in_code.filter(|&rva| index.is_executable(rva)));
        let swept = sweep::sweep(&index, jobs);
        let callees = swept
            .call_sites
            .iter()
            .filter(|(_, sites)| sites.under_an_entry);
        index.called = callees.map(|(&callee, _)| callee).collect();
        index.references = sorted(pointees.into_iter().chain(swept.references));
        let is_unvouched = |rva: u32| {
            !index.starts_entry(rva)
                && index.input.entry_points.binary_search(&rva).is_err()
                && index.is_local(rva)
        };
        let unvouched = index.called.iter().filter(|&&rva| is_unvouched(rva));
        let spans = unvouched.filter_map(|&rva| Some((rva, swept.call_sites[&rva].span?)));
        index.only_called = spans.collect();
        index.starts = index.likely_starts(&swept.named_under_entries);
        index.shared_targets = index.shared_among(swept.far_jumps);
        index.mark_landmarks();
        index.returns = noreturn::classify(&index, &swept.call_sites, jobs);
        index
    }

    fn likely_starts(&self, named_under_entries: &[u32]) -> Vec<u32> {
        let input = &self.input;
        let unchained = input
            .entries
            .iter()
            .filter(|it| it.primary == it.range.start);
        let stated = input
            .public
            .iter()
            .chain(self.funclets.keys())
            .chain(&self.called);
        let named = [
            input.entry_points,
            &input.address_taken,
            &self.pointer_targets,
            named_under_entries,
        ];
        let outside_entries = named
            .into_iter()
            .flatten()
            .filter(|&&rva| self.entry_at(rva).is_none());
        let all = unchained
            .map(|entry| &entry.range.start)
            .chain(stated)
            .chain(outside_entries);
        sorted(all.copied().filter(|&rva| self.may_start_function(rva)))
    }

    fn shared_among(&self, mut jumps: Vec<(u32, u32)>) -> FxHashSet<u32> {
        for (_, source) in &mut jumps {
            *source = self.territory(*source).start;
        }
        jumps.retain(|&(target, source)| self.territory(target).start != source);
        jumps.sort_unstable();
        jumps.dedup();
        // A cold part and its parent jump to each other, so it takes more to call code shared.
        const FEWEST_SHARERS: usize = 4;
        let groups = jumps.chunk_by(|one, other| one.0 == other.0);
        let shared = groups.filter(|group| group.len() >= FEWEST_SHARERS);
        shared.map(|group| group[0].0).collect()
    }

    fn mark_landmarks(&mut self) {
        let ranges = self.input.entries.iter().map(|entry| &entry.range);
        let named = self
            .references
            .iter()
            .map(|&rva| self.without_thumb_bit(rva));
        let all: Vec<u32> = (ranges
            .chain(self.input.data)
            .flat_map(|range| [range.start, range.end]))
        .chain(named.filter(|&rva| self.is_executable(rva)))
        .chain(self.starts.iter().chain(&self.shared_targets).copied())
        .collect();
        all.into_iter().for_each(|rva| self.landmarks.insert(rva));
    }

    pub fn may_start_function(&self, rva: u32) -> bool {
        self.is_executable(rva)
            && rva.is_multiple_of(self.input.arch.instruction_alignment())
            && range_at(self.input.data, rva).is_none()
            && (self.input.fragments.binary_search(&rva).is_err()
                || self.funclets.contains_key(&rva))
    }

    pub fn is_executable(&self, rva: u32) -> bool {
        range_at(self.input.executable, rva).is_some()
    }

    pub fn is_start(&self, rva: u32) -> bool {
        self.starts.binary_search(&rva).is_ok()
    }

    pub fn is_public(&self, rva: u32) -> bool {
        self.input.public.binary_search(&rva).is_ok()
    }

    /// Whether something certainly enters `rva` as a function.
    pub fn is_entered_by_call(&self, rva: u32) -> bool {
        self.called.contains(&rva)
            || self.funclets.contains_key(&rva)
            || self.is_public(rva) && self.entry_at(rva).is_none_or(|it| it.range.start == rva)
    }

    pub fn is_address_taken(&self, rva: u32) -> bool {
        let pointer = rva | self.input.arch.thumb_bit() as u32;
        self.references.binary_search(&pointer).is_ok()
            || self.input.address_taken.binary_search(&rva).is_ok()
    }

    /// Whether only direct calls from this image can reach the function at `rva`.
    pub fn is_local(&self, rva: u32) -> bool {
        !self.is_public(rva) && !self.is_address_taken(rva) && !self.funclets.contains_key(&rva)
    }

    pub fn returns(&self, callee: u32) -> Returns {
        self.returns
            .get(&callee)
            .copied()
            .unwrap_or(Returns::Unknown)
    }

    pub fn entry_at(&self, rva: u32) -> Option<&EntryHint> {
        let entries = &self.input.entries;
        let index = entries.partition_point(|entry| entry.range.end <= rva);
        entries.get(index).filter(|entry| entry.range.start <= rva)
    }

    pub fn starts_entry(&self, rva: u32) -> bool {
        self.entry_at(rva).is_some_and(|it| it.range.start == rva)
    }

    pub fn has_entry_between(&self, one: u32, other: u32) -> bool {
        let entries = &self.input.entries;
        let before = |rva: u32| entries.partition_point(|entry| entry.range.end <= rva);
        before(one) != before(other)
    }

    /// The entry that holds `rva`, or else the code between two starts that does.
    pub fn territory(&self, rva: u32) -> Range<u32> {
        let entries = &self.input.entries;
        let index = entries.partition_point(|entry| entry.range.end <= rva);
        let next = entries.get(index).map(|entry| entry.range.clone());
        if let Some(own) = next.clone().filter(|range| range.start <= rva) {
            return own;
        }
        let section = range_at(self.input.executable, rva)
            .cloned()
            .unwrap_or(rva..rva);
        let after = self.starts.partition_point(|&start| start <= rva);
        let floors = [
            index.checked_sub(1).map(|index| entries[index].range.end),
            after.checked_sub(1).map(|index| self.starts[index]),
        ];
        let ceilings = [
            next.map(|range| range.start),
            self.starts.get(after).copied(),
        ];
        let start = floors.into_iter().flatten().fold(section.start, u32::max);
        start..ceilings.into_iter().flatten().fold(section.end, u32::min)
    }

    pub fn first_reference_after(&self, rva: u32) -> u32 {
        let index = self.references.partition_point(|&other| other <= rva);
        self.references.get(index).copied().unwrap_or(u32::MAX)
    }

    pub fn without_thumb_bit(&self, rva: u32) -> u32 {
        rva & !(self.input.arch.thumb_bit() as u32)
    }

    /// The RVA of `address`, if that is in the image or is an external's.
    #[inline]
    pub fn rva_of(&self, address: u64) -> Option<u32> {
        let rva = u32::try_from(address.wrapping_sub(self.input.base)).ok()?;
        let is_known = (rva as usize) < self.input.bytes.len()
            || self
                .input
                .externals
                .contains_key(&self.without_thumb_bit(rva));
        is_known.then_some(rva)
    }

    /// The `size` bytes at `rva`, extended to 64 bits.
    pub fn read(&self, rva: u32, size: u8, is_signed: bool) -> Option<u64> {
        let mut bytes = [0; 8];
        let content = self.input.bytes.get(rva as usize..)?.get(..size.into())?;
        bytes.get_mut(..size.into())?.copy_from_slice(content);
        let (value, spare) = (u64::from_le_bytes(bytes), 64 - 8 * u32::from(size.max(1)));
        Some(match is_signed {
            true => ((value << spare) as i64 >> spare) as u64,
            false => value,
        })
    }

    pub fn pointer_at(&self, slot: u32) -> Option<u64> {
        self.read(slot, self.input.arch.pointer_size() as u8, false)
    }

    /// The code from `rva` to the end of its section.
    #[inline]
    pub fn code_from(&self, rva: u32) -> &'a [u8] {
        let end = range_at(self.input.executable, rva).map_or(0, |code| code.end as usize);
        let bytes = self.input.bytes;
        bytes
            .get(rva as usize..end.min(bytes.len()))
            .unwrap_or_default()
    }

    /// The instructions that follow one another from `rva`, up to the first that is not known.
    pub fn instructions_from(
        &self,
        decoder: &mut Decoder,
        mut rva: u32,
    ) -> impl Iterator<Item = (u32, Instruction, Vec<Operation>)> {
        std::iter::from_fn(move || {
            let (start, mut operations) = (rva, Vec::new());
            let instruction = decoder.decode(self.code_from(rva), rva, &mut operations)?;
            rva += u32::from(instruction.length);
            Some((start, instruction, operations))
        })
    }

    /// Where the padding from `rva` on ends, which is at `limit` at the latest.
    pub fn after_padding(&self, decoder: &mut Decoder, rva: u32, limit: u32) -> u32 {
        let code = self.instructions_from(decoder, rva).take(LONGEST_PADDING);
        let padding = code.take_while(|(at, it, _)| *at < limit && it.usage == Usage::Padding);
        let end = padding.last().map(|(at, it, _)| at + u32::from(it.length));
        end.unwrap_or(rva).min(limit.max(rva))
    }

    /// The end of the string that starts at `rva`, with its zero.
    pub fn text_end(&self, rva: u32) -> Option<u32> {
        let bytes = self.code_from(rva);
        let is_printable = |byte: &&u8| byte.is_ascii_graphic() || b" \t\r\n".contains(byte);
        let length = bytes.iter().take_while(is_printable).count();
        (length >= SHORTEST_TEXT && bytes.get(length) == Some(&0))
            .then_some(rva + length as u32 + 1)
    }
}

fn funclets(input: &Input<'_>) -> FxHashMap<u32, PadKind> {
    let listed = input.profile.iter().flat_map(|profile| &profile.funclets);
    let mut funclets: FxHashMap<u32, PadKind> = listed.map(|&it| (it, PadKind::Funclet)).collect();
    for pad in input.pads.iter().flatten() {
        // A destructor can be its own cleanup, and then is an ordinary function.
        let is_function =
            pad.kind == PadKind::Funclet && input.public.binary_search(&pad.target).is_ok();
        if pad.kind != PadKind::Landing && !is_function {
            let kind = funclets.entry(pad.target).or_insert(pad.kind);
            *kind = pad.kind.min(*kind);
        }
    }
    funclets
}

/// `items` in order, each once.
pub fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut all: Vec<T> = items.into_iter().collect();
    all.sort_unstable();
    all.dedup();
    all
}

/// The one of `ranges`, which are in order, that holds `rva`.
#[inline]
pub fn range_at(ranges: &[Range<u32>], rva: u32) -> Option<&Range<u32>> {
    let index = ranges.partition_point(|range| range.end <= rva);
    ranges.get(index).filter(|range| range.start <= rva)
}

/// Sorts `ranges`, and joins those that touch.
pub fn merge_ranges(ranges: &mut Vec<Range<u32>>) {
    ranges.retain(|range| !range.is_empty());
    ranges.sort_unstable_by_key(|range| range.start);
    ranges.dedup_by(|later, kept| {
        let touches = later.start <= kept.end;
        if touches {
            kept.end = kept.end.max(later.end);
        }
        touches
    });
}
