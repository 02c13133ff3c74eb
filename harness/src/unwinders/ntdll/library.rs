//! Maps and relocates an ntdll: a PE file, or the ELF file that Wine builds where it has no
//! cross-compiler.

use std::{collections::HashMap, error::Error, fs, path::Path};

use object::{
    Architecture, File, Object, ObjectSegment, ObjectSymbol, RelocationFlags, elf, pe,
    read::pe::{ImageNtHeaders, ImageOptionalHeader, PeFile},
};
use winunwind_model::Arch;

use crate::binary::fields;
use winunwind_judge::unwinders::windows::context::number;

/// Where every library is loaded: below 4 GiB for ARM, and above any stack or image of a subject.
pub(super) const BASE: u64 = 0xF800_0000;
pub(super) const LARGEST: u64 = 0x0400_0000;

type Result<T, E = Box<dyn Error>> = std::result::Result<T, E>;

pub(super) struct Library {
    pub(super) arch: Arch,
    /// As they lie at [`BASE`].
    pub(super) bytes: Vec<u8>,
    /// The address of `RtlVirtualUnwind`, with the Thumb bit on ARM.
    pub(super) unwind: u64,
}

/// RVAs by name.
type Exports = HashMap<Vec<u8>, u64>;

impl Library {
    pub(super) fn load(path: &Path) -> Result<Self> {
        if fs::metadata(path).map(|it| !it.is_file() || it.len() > 4 * LARGEST)? {
            return Err("this is no regular file, or is too large for an ntdll".into());
        }
        let data = fs::read(path)?;
        let file =
            File::parse(&*data).map_err(|why| format!("this is no PE or ELF file: {why}"))?;
        let arch = match file.architecture() {
            Architecture::X86_64 => Arch::X64,
            Architecture::Aarch64 => Arch::Arm64,
            Architecture::Arm => Arch::Arm,
            other => return Err(format!("it is for {other:?}, not x64, ARM64 or ARM").into()),
        };
        let mut library = Self {
            arch,
            bytes: Vec::new(),
            unwind: 0,
        };
        library.map(&file)?;
        let exports = match &file {
            File::Pe32(file) => library.link_pe(file)?,
            File::Pe64(file) => library.link_pe(file)?,
            _ => library.link_elf(&file)?,
        };
        let unwind = exports.get(&b"RtlVirtualUnwind"[..]);
        let unwind = unwind.ok_or("it does not export RtlVirtualUnwind")?;
        library.unwind = BASE.wrapping_add(*unwind) | arch.thumb_bit();
        library.silence_wine(&exports)?;
        Ok(library)
    }

    fn map(&mut self, file: &File<'_>) -> Result<()> {
        for segment in file.segments() {
            let rva = segment.address().wrapping_sub(file.relative_address_base());
            let data = segment.data()?;
            let end = rva.saturating_add(segment.size().max(data.len() as u64));
            if end > LARGEST {
                return Err(format!("its image is larger than {} MiB", LARGEST >> 20).into());
            }
            self.bytes.resize(self.bytes.len().max(end as usize), 0);
            self.at(rva, data.len())?.copy_from_slice(data);
        }
        Ok(())
    }

    fn at(&mut self, rva: u64, size: usize) -> Result<&mut [u8]> {
        let rest = self.bytes.get_mut(usize::try_from(rva)?..);
        let bytes = rest.and_then(|rest| rest.get_mut(..size));
        bytes.ok_or_else(|| format!("it refers to {rva:#x}, which lies outside it").into())
    }

    fn change(&mut self, rva: u64, size: usize, change: impl Fn(u64) -> u64) -> Result<()> {
        let bytes = self.at(rva, size)?;
        let value = change(number(bytes) as u64);
        bytes.copy_from_slice(&value.to_le_bytes()[..size]);
        Ok(())
    }

    fn link_pe<Pe: ImageNtHeaders>(&mut self, file: &PeFile<'_, Pe>) -> Result<Exports> {
        let header = file.nt_headers().optional_header();
        let headers = file.data().get(..header.size_of_headers() as usize);
        let headers = headers.ok_or("its headers are cut off")?;
        self.at(0, headers.len())?.copy_from_slice(headers);

        let shift = BASE.wrapping_sub(header.image_base());
        let directories = file.data_directories();
        let blocks = directories.relocation_blocks(file.data(), &file.section_table())?;
        let mut blocks = blocks.unwrap_or_default();
        while let Some(block) = blocks.next()? {
            for relocation in block {
                let (rva, add) = (relocation.virtual_address.into(), |it: u64| {
                    it.wrapping_add(shift)
                });
                match relocation.typ {
                    pe::IMAGE_REL_BASED_DIR64 => self.change(rva, 8, add)?,
                    pe::IMAGE_REL_BASED_HIGHLOW => self.change(rva, 4, add)?,
                    pe::IMAGE_REL_BASED_THUMB_MOV32 => {
                        fields::add_to_thumb_constant(self.at(rva, 8)?, 0, shift);
                    }
                    other => return Err(format!("it has a relocation of type {other:?}").into()),
                }
            }
        }

        let mut exports = Exports::new();
        if let Some(table) = file.export_table()? {
            for (name, index) in table.name_iter() {
                let (name, rva) = (
                    table.name_from_pointer(name)?,
                    table.address_by_index(index)?,
                );
                exports.extend((!table.is_forward(rva)).then(|| (name.to_vec(), rva.into())));
            }
        }
        Ok(exports)
    }

    /// Wine's ntdll binds its own symbols when it is linked, and unwinds without the C library.
    fn link_elf(&mut self, file: &File<'_>) -> Result<Exports> {
        let relative = match self.arch {
            Arch::X64 => elf::R_X86_64_RELATIVE,
            Arch::Arm64 => elf::R_AARCH64_RELATIVE,
            Arch::Arm => elf::R_ARM_RELATIVE,
        };
        for (rva, relocation) in file.dynamic_relocations().into_iter().flatten() {
            if relocation.flags() == (RelocationFlags::Elf { r_type: relative }) {
                let addend = |stored: u64| match relocation.has_implicit_addend() {
                    true => stored,
                    false => relocation.addend() as u64,
                };
                self.change(rva, self.arch.pointer_size(), |it| {
                    addend(it).wrapping_add(BASE)
                })?;
            }
        }
        let defined = file.dynamic_symbols().filter(|it| it.is_definition());
        let exports = defined.map(|it| Ok((it.name_bytes()?.to_vec(), it.address())));
        exports.collect()
    }

    /// Wine's logging needs a Wine process. With every channel off, none of it runs.
    fn silence_wine(&mut self, exports: &Exports) -> Result<()> {
        let (give_zero, give_minus_one): (&[u8], &[u8]) = match self.arch {
            // xor eax, eax; ret  /  or eax, -1; ret
            Arch::X64 => (b"\x31\xC0\xC3", b"\x83\xC8\xFF\xC3"),
            // mov w0, #0; ret  /  mov w0, #-1; ret
            Arch::Arm64 => (
                b"\0\0\x80\x52\xC0\x03\x5F\xD6",
                b"\0\0\x80\x12\xC0\x03\x5F\xD6",
            ),
            // movs r0, #0; bx lr  /  mov.w r0, #-1; bx lr
            Arch::Arm => (b"\0\x20\x70\x47", b"\x4F\xF0\xFF\x30\x70\x47"),
        };
        for (name, code) in [
            (&b"__wine_dbg_get_channel_flags"[..], give_zero),
            (b"__wine_dbg_header", give_minus_one),
        ] {
            if let Some(rva) = exports.get(name) {
                self.at(rva & !self.arch.thumb_bit(), code.len())?
                    .copy_from_slice(code);
            }
        }
        Ok(())
    }
}
