//! ARM64X and ARM64EC images, which hold ARM64 and x64 code with a table for each.

use std::{collections::BTreeMap, ops::Range};

use object::{
    pe,
    read::pe::{ImageNtHeaders, ImageOptionalHeader, PeFile},
};
use winunwind_model::Arch;

use super::{Names, Part, directory};
use crate::binary::{Reason, fields, range_at};

/// The offset of the metadata's address in the load configuration.
const METADATA_POINTER: u32 = 0xC8;

// Offsets in the metadata.
const CODE_MAP: u32 = 0x04;
const CODE_MAP_COUNT: u32 = 0x08;
const REDIRECTIONS: u32 = 0x10;
const AUXILIARY_IMPORTS: u32 = 0x2C;
const REDIRECTION_COUNT: u32 = 0x34;
const EXTRA_TABLE: u32 = 0x40;
const EXTRA_TABLE_SIZE: u32 = 0x44;
const DISPATCHERS: [(u32, &str); 5] = [
    (0x14, "__os_arm64x_dispatch_call_no_redirect"),
    (0x18, "__os_arm64x_dispatch_ret"),
    (0x1C, "__os_arm64x_check_call"),
    (0x20, "__os_arm64x_check_icall"),
    (0x24, "__os_arm64x_check_icall_cfg"),
];

// The kinds in the code map.
const ARM64: u32 = 0;
const ARM64EC: u32 = 1;
const X64: u32 = 2;

pub(super) struct Hybrid {
    /// Runs of code, each with its kind, in order.
    code: Vec<(Range<u32>, u32)>,
    /// The table of the architecture that the header does not name.
    extra_table: Range<u32>,
    /// From each x64 thunk that an export points to, to the ARM64EC function behind it.
    redirections: BTreeMap<u32, u32>,
    auxiliary_imports: u32,
    dispatchers: Vec<(u32, String)>,
}

impl Hybrid {
    /// Reads the metadata from `image`, which is not yet relocated.
    pub fn find<Pe: ImageNtHeaders>(
        file: &PeFile<'_, Pe>,
        image: &[u8],
    ) -> Result<Option<Self>, Reason> {
        let config = directory(file, pe::IMAGE_DIRECTORY_ENTRY_LOAD_CONFIG);
        let size = fields::word(image, config.start).unwrap_or(0);
        if !file.nt_headers().is_type_64() || config.is_empty() || size < METADATA_POINTER + 8 {
            return Ok(None);
        }
        let pointer = fields::get(image, config.start + METADATA_POINTER).map(u64::from_le_bytes);
        let Some(address @ 1..) = pointer else {
            return Ok(None);
        };
        let rva = address.wrapping_sub(file.nt_headers().optional_header().image_base());
        let hybrid = u32::try_from(rva)
            .ok()
            .and_then(|rva| Self::read(image, rva));
        let fault = || Reason::damaged("its ARM64EC metadata lies outside the image");
        hybrid.map(Some).ok_or_else(fault)
    }

    fn read(image: &[u8], metadata: u32) -> Option<Self> {
        let field = |offset: u32| fields::word(image, metadata.checked_add(offset)?);
        let pairs = |start, count| -> Option<Vec<(u32, u32)>> {
            let bytes = image.get(field(start)? as usize..)?;
            let pairs = bytes.get(..field(count)? as usize * 8)?.chunks_exact(8);
            let pairs = pairs.filter_map(|pair| fields::word(pair, 0).zip(fields::word(pair, 4)));
            Some(pairs.take_while(|&pair| pair != (0, 0)).collect())
        };
        let mut code: Vec<_> = (pairs(CODE_MAP, CODE_MAP_COUNT)?.into_iter())
            .map(|(word, size)| (word & !3..(word & !3).saturating_add(size), word & 3))
            .collect();
        code.sort_by_key(|(range, _)| range.start);
        let table = field(EXTRA_TABLE)?;
        let dispatcher = |&(offset, name): &(u32, &str)| Some((field(offset)?, name.to_owned()));
        Some(Self {
            code,
            extra_table: table..table.checked_add(field(EXTRA_TABLE_SIZE)?)?,
            redirections: pairs(REDIRECTIONS, REDIRECTION_COUNT)?
                .into_iter()
                .collect(),
            auxiliary_imports: field(AUXILIARY_IMPORTS)?,
            dispatchers: DISPATCHERS.iter().map(dispatcher).collect::<Option<_>>()?,
        })
    }

    /// Adds the slots that ARM64EC code calls through: a twin of each one in `table`, and those
    /// of the emulator's dispatchers.
    pub fn add_slots(&self, table: Range<u32>, imports: &mut BTreeMap<u32, String>) {
        let shift = self.auxiliary_imports.wrapping_sub(table.start);
        let twins: Vec<_> = (imports.range(table))
            .filter(|_| self.auxiliary_imports != 0)
            .map(|(slot, name)| (slot.wrapping_add(shift), name.clone()))
            .collect();
        imports.extend(twins);
        imports.extend(
            self.dispatchers
                .iter()
                .filter(|(slot, _)| *slot != 0)
                .cloned(),
        );
    }

    /// Moves each export's name from its thunk, which Windows skips, to the function.
    pub fn see_through_thunks(&self, names: &mut Names) {
        let named = names.symbols.iter_mut().map(|symbol| &mut symbol.rva);
        for rva in named.chain(&mut names.public) {
            *rva = *self.redirections.get(rva).unwrap_or(rva);
        }
    }

    /// Splits the image, which its header takes for `whole`, by architecture.
    pub fn split(&self, whole: &Part) -> Vec<Part> {
        let code_of = |kinds: &[u32]| -> Vec<Range<u32>> {
            let runs = self.code.iter().filter(|(_, kind)| kinds.contains(kind));
            runs.filter_map(|(run, _)| {
                Some(run.start..run.end.min(range_at(&whole.executable, run.start)?.end))
            })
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
