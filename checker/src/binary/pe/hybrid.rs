//! ARM64X and ARM64EC images, which hold ARM64 and x64 code with a table for each.

use std::{collections::BTreeMap, ops::Range};

use object::pe;
use winunwind_model::Arch;

use super::{Listed, Part, View};
use crate::binary::{Module, Reason, fields, range_at, ranges, unwind_data};

/// The offset of the metadata's address in the load configuration.
const METADATA_POINTER: u32 = 0xC8;

// Offsets in the metadata.
const CODE_MAP: u32 = 0x04;
const CODE_MAP_COUNT: u32 = 0x08;
const THUNK_RANGES: u32 = 0x0C;
const REDIRECTIONS: u32 = 0x10;
const ALTERNATE_ENTRY_POINT: u32 = 0x28;
const AUXILIARY_IMPORTS: u32 = 0x2C;
const THUNK_RANGE_COUNT: u32 = 0x30;
const REDIRECTION_COUNT: u32 = 0x34;
const EXTRA_TABLE: u32 = 0x40;
const EXTRA_TABLE_SIZE: u32 = 0x44;
const DISPATCHERS: [(u32, &str); 6] = [
    (0x14, "__os_arm64x_dispatch_call_no_redirect"),
    (0x18, "__os_arm64x_dispatch_ret"),
    (0x1C, "__os_arm64x_check_call"),
    (0x20, "__os_arm64x_check_icall"),
    (0x24, "__os_arm64x_check_icall_cfg"),
    (0x48, "__os_arm64x_dispatch_fptr"),
];

// The kinds in the code map.
const ARM64: u32 = 0;
const ARM64EC: u32 = 1;
const X64: u32 = 2;

/// `mov rax, rsp; mov [rax+0x20], rbx; push rbp; pop rbp; jmp`. The emulator knows these bytes, and
/// goes straight to the jump's target, so they never run. They are there for hooks to overwrite.
const FAST_FORWARD: [u8; 10] = [0x48, 0x8B, 0xC4, 0x48, 0x89, 0x58, 0x20, 0x55, 0x5D, 0xE9];
const FAST_FORWARD_SIZE: u32 = 14;

pub(super) struct Hybrid {
    metadata: u32,
    /// Runs of code, each with its kind, in order.
    code: Vec<(Range<u32>, u32)>,
    /// The table of the architecture that the header does not name.
    extra_table: Range<u32>,
}

impl Hybrid {
    pub fn find(view: &View<'_>, file_size: usize) -> Result<Option<Self>, Reason> {
        let config = view.directory_start(pe::IMAGE_DIRECTORY_ENTRY_LOAD_CONFIG);
        let config = config.filter(|&config| {
            view.arch != Arch::Arm
                && view.word(config, 0) >= Some(METADATA_POINTER + 8)
                && view.native_word(config, METADATA_POINTER) > Some(0)
        });
        let Some(config) = config else {
            return Ok(None);
        };
        // Without the code map, nothing says which instruction set a function is in.
        let metadata = view.pointer(config, METADATA_POINTER);
        let hybrid = metadata.and_then(|metadata| Self::read(view, metadata, file_size));
        let fault = || Reason::damaged("its ARM64EC metadata lies outside the image");
        hybrid.map(Some).ok_or_else(fault)
    }

    fn read(view: &View<'_>, metadata: u32, file_size: usize) -> Option<Self> {
        let field = |offset| view.word(metadata, offset);
        let rows = view.extent(field(CODE_MAP)?, field(CODE_MAP_COUNT)?, 8)?;
        let mut code: Vec<_> = (rows.step_by(8).take(file_size / 8))
            .map_while(|row| view.word(row, 0).zip(view.word(row, 4)))
            .take_while(|&pair| pair != (0, 0))
            .map(|(word, size)| (word & !3..(word & !3).saturating_add(size), word & 3))
            .collect();
        code.sort_by_key(|(range, _)| range.start);
        code.dedup_by(|(later, _), (earlier, _)| later.start < earlier.end);
        let table = field(EXTRA_TABLE)?;
        Some(Self {
            metadata,
            code,
            extra_table: table..table.checked_add(field(EXTRA_TABLE_SIZE)?)?,
        })
    }

    /// Adds the slots that ARM64EC code calls through: a twin of each import slot, and those of the
    /// emulator's dispatchers.
    pub fn add_slots(&self, view: &View<'_>, listed: &mut Listed) {
        let field = |offset| view.word(self.metadata, offset).filter(|&rva| rva != 0);
        let table = view.directory(pe::IMAGE_DIRECTORY_ENTRY_IAT);
        let twin = |(slot, name): (&u32, &String)| {
            let twin = field(AUXILIARY_IMPORTS)?.checked_add(slot - table.start)?;
            Some((twin, name.clone()))
        };
        let twins: Vec<_> = (listed.imports.range(table.clone()).filter_map(twin)).collect();
        // Until the loader has bound it, a twin points to a thunk that checks the callee's kind.
        let thunks = twins.iter().filter_map(|(slot, _)| view.pointer(*slot, 0));
        listed.address_taken.extend(thunks);
        listed.imports.extend(twins);
        let dispatcher = |&(offset, name): &(u32, &str)| Some((field(offset)?, name.to_owned()));
        (listed.imports).extend(DISPATCHERS.iter().filter_map(dispatcher));
    }

    /// Reads the x64 thunks that stand for ARM64EC functions, and moves each export's name from its
    /// thunk to the function.
    pub fn add_thunks(&self, view: &View<'_>, listed: &mut Listed) {
        let field = |offset| view.word(self.metadata, offset);
        let mut rows = |start, count, size| {
            let rows = listed.visit_rows(view, field(start)?, field(count)?, size)?;
            Some(rows.collect::<Vec<u32>>())
        };
        let redirections: BTreeMap<u32, u32> = (rows(REDIRECTIONS, REDIRECTION_COUNT, 8).iter())
            .flatten()
            .filter_map(|&row| view.word(row, 0).zip(view.word(row, 4)))
            .collect();
        let ranges = rows(THUNK_RANGES, THUNK_RANGE_COUNT, 12).unwrap_or_default();
        let thunks = ranges.into_iter().filter_map(|row| view.word(row, 8));
        for thunk in thunks.chain(redirections.keys().copied()) {
            match view.get(thunk, 0) == Some(FAST_FORWARD) {
                true => listed.data.push(thunk..thunk + FAST_FORWARD_SIZE),
                false => listed.address_taken.push(thunk),
            }
        }
        listed.address_taken.extend(redirections.values());
        listed.public.extend(field(ALTERNATE_ENTRY_POINT));
        let named = listed.symbols.iter_mut().map(|symbol| &mut symbol.rva);
        for rva in named.chain(&mut listed.public) {
            *rva = *redirections.get(rva).unwrap_or(rva);
        }
    }

    /// Splits the image, which its header takes for `whole`, by architecture.
    pub fn split(&self, whole: &Part) -> Vec<Part> {
        let code_of = |kinds: &[u32]| -> Vec<Range<u32>> {
            let runs = self.code.iter().filter(|(_, kind)| kinds.contains(kind));
            runs.filter_map(|(run, _)| {
                Some(run.start..run.end.min(range_at(&whole.executable, run.start)?.end))
            })
            .filter(|run| !run.is_empty())
            .collect()
        };
        let part = |arch, kinds, others, arm64ec| Part {
            arch,
            table: match arch == whole.arch {
                true => whole.table.clone(),
                false => self.extra_table.clone(),
            },
            executable: code_of(kinds),
            other_code: code_of(others),
            arm64ec: code_of(arm64ec),
        };
        vec![
            part(Arch::Arm64, &[ARM64, ARM64EC], &[X64], &[ARM64EC]),
            part(Arch::X64, &[X64], &[ARM64, ARM64EC], &[]),
        ]
    }
}

/// Finds the entry thunks of `module`. The word before an ARM64EC function that x64 code may call is
/// the distance from the function to its thunk, plus 1. No instruction looks like that, but a row of
/// a jump table may, so the word must lie outside every entry, and one of its ends must be known.
pub(super) fn find_entry_thunks(module: &mut Module) {
    let entries = unwind_data::entry_ranges(module);
    let entry_starts = module.code_among(entries.iter().map(|entry| entry.start));
    let is_known = |rva: u32| {
        [&entry_starts, &module.entry_points, &module.address_taken]
            .iter()
            .any(|starts| starts.binary_search(&rva).is_ok())
    };
    let outside_entries = ranges::without(&module.arm64ec, &ranges::merged(entries.clone()));
    let words = outside_entries.into_iter().flat_map(|run| run.step_by(4));
    let link = |word: u32| {
        let distance = fields::word(module.bytes(), word).filter(|it| it & 3 == 1)?;
        let (function, thunk) = (word + 4, (word + 4).wrapping_add(distance - 1));
        range_at(&module.arm64ec, thunk)?;
        (is_known(function) || entry_starts.binary_search(&thunk).is_ok())
            .then_some((function, thunk))
    };
    let (functions, thunks): (Vec<u32>, Vec<u32>) = words.filter_map(link).unzip();
    let words = functions.iter().map(|&function| function - 4..function);
    module.add_data(words);
    let taken = [&module.address_taken[..], &functions, &thunks].concat();
    module.address_taken = module.code_among(taken);
    module.set_entry_thunks(thunks);
}
