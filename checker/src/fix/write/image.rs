//! Gives a PE image another function table.
//!
//! The new records go into a new section, `.xdata`. The table stays where it is if it has room
//! there, and otherwise moves to a new `.pdata`. No RVA changes.

use std::{ops::Range, sync::Arc};

use rustc_hash::FxHashMap;
use winunwind_judge::process::Process;
use winunwind_model::Arch;

use super::{
    Patch, WriteError, Written,
    bytes::{self, section},
    flatten,
};
use crate::{binary::Module, fix::entry::UnwindData};

// Fields of the file header, and of the optional header after it.
const SECTION_COUNT: usize = 2;
const SYMBOLS: usize = 8;
const OPTIONAL_SIZE: usize = 16;
const OPTIONAL: usize = 20;
const INITIALISED_SIZE: usize = OPTIONAL + 8;
const SECTION_ALIGNMENT: usize = OPTIONAL + 32;
const FILE_ALIGNMENT: usize = OPTIONAL + 36;
const IMAGE_SIZE: usize = OPTIONAL + 56;
const HEADERS_SIZE: usize = OPTIONAL + 60;
const CHECKSUM: usize = OPTIONAL + 64;

// Data directories.
const EXCEPTIONS: usize = 3;
const CERTIFICATES: usize = 4;
const DEBUG: usize = 6;
const BOUND_IMPORTS: usize = 11;

const PAGE: usize = 0x1000;
/// Dumpers find the table by its section's name, so an abandoned one takes another.
const ABANDONED: &[u8; 8] = b".olddata";

pub(in crate::fix) fn is_signed(file: &[u8]) -> bool {
    let directory = Headers::of(file).and_then(|headers| headers.directory(file, CERTIFICATES));
    directory.is_ok_and(|range| !range.is_empty())
}

pub(in crate::fix) fn write(file: &[u8], module: &Module, patch: &Patch<'_>) -> Written<Vec<u8>> {
    let mut image = Image {
        headers: Headers::of(file)?,
        file: file.to_vec(),
    };
    let records_rva = image.next_rva()?;
    let (table, records) = build_table(module, patch, records_rva)?;
    if !records.is_empty() {
        image.add_section(b".xdata\0\0", &records)?;
    }
    image.set_table(module.table().start as usize, &table)?;
    image.update_checksum()?;
    Ok(image.file)
}

/// The module as [`write`] would make it, with no file to hold it.
pub(in crate::fix) fn in_memory(module: &Module, patch: &Patch<'_>) -> Written<Module> {
    let mut bytes = module.bytes().to_vec();
    // Imports are given addresses after the image.
    let last_external = module
        .externals
        .keys()
        .next_back()
        .map_or(0, |&rva| rva as usize + 1);
    bytes.resize(bytes.len().max(last_external).next_multiple_of(PAGE), 0);
    let (table, records) = build_table(module, patch, bytes.len())?;
    let start = bytes.len();
    bytes.extend(records);
    let table_start = bytes::narrow(bytes.len())?;
    bytes.extend(table);
    let end = bytes::narrow(bytes.len())?;
    let mut process = Process::clone(&module.process);
    process.images[module.image].bytes = Arc::new(bytes);
    process.images[module.image].table = table_start..end;
    let mut module = Module {
        process: Arc::new(process),
        ..module.clone()
    };
    module.read_only.push(start as u32..end);
    Ok(module)
}

/// The whole new table, and the new records, which will lie at `records_rva`.
fn build_table(
    module: &Module,
    patch: &Patch<'_>,
    records_rva: usize,
) -> Written<(Vec<u8>, Vec<u8>)> {
    let thumb_bit = module.arch.thumb_bit() as u32;
    let start_of = |entry: &[u8]| bytes::word(entry, 0).unwrap_or(0) & !thumb_bit;
    let old = module
        .image()
        .table()
        .chunks_exact(module.arch.table_entry_size());
    // An incremental link leaves room for later entries, as zeros.
    let kept = old.filter(|entry| start_of(entry) != 0 && !patch.removes(start_of(entry)));
    let mut entries: Vec<Vec<u8>> = kept.map(<[u8]>::to_vec).collect();
    let (mut records, mut known) = (Vec::new(), FxHashMap::default());
    for added in &patch.added {
        let last_word = match &added.data {
            UnwindData::Packed(word) => *word,
            UnwindData::Record(parts) => {
                let mut record: Vec<u8> = flatten(parts).collect();
                if let Some(handler) = &added.handler {
                    record.extend(bytes::slice(
                        module.bytes(),
                        handler.bytes.start as usize,
                        handler.bytes.len(),
                    )?);
                }
                let offset = *known.entry(record).or_insert_with_key(|record: &Vec<u8>| {
                    let offset = records.len();
                    records.extend(record);
                    records.resize(records.len().next_multiple_of(4), 0);
                    offset
                });
                bytes::narrow(records_rva + offset)?
            }
        };
        let Range { start, end } = added.entry.range;
        let words = [
            Some(start | thumb_bit),
            (module.arch == Arch::X64).then_some(end),
            Some(last_word),
        ];
        entries.push(
            words
                .into_iter()
                .flatten()
                .flat_map(u32::to_le_bytes)
                .collect(),
        );
    }
    entries.sort_by_key(|entry| start_of(entry));
    Ok((entries.concat(), records))
}

/// File offsets of the headers.
#[derive(Clone, Copy)]
struct Headers {
    file_header: usize,
    directories: usize,
    sections: usize,
}

impl Headers {
    fn of(file: &[u8]) -> Written<Self> {
        const PE32_PLUS: u16 = 0x20B;
        let file_header = bytes::size(file, 0x3C)? + 4;
        let optional = file_header + OPTIONAL;
        Ok(Self {
            file_header,
            directories: optional
                + if bytes::half(file, optional)? == PE32_PLUS {
                    112
                } else {
                    96
                },
            sections: optional + usize::from(bytes::half(file, file_header + OPTIONAL_SIZE)?),
        })
    }

    fn has_directory(self, file: &[u8], index: usize) -> Written<bool> {
        let count = bytes::size(file, self.directories - 4)?;
        Ok(index < count && self.directories + 8 * (index + 1) <= self.sections)
    }

    fn directory(self, file: &[u8], index: usize) -> Written<Range<usize>> {
        if !self.has_directory(file, index)? {
            return Ok(0..0);
        }
        let start = bytes::size(file, self.directories + 8 * index)?;
        Ok(start..start + bytes::size(file, self.directories + 8 * index + 4)?)
    }
}

struct Image {
    headers: Headers,
    file: Vec<u8>,
}

impl Image {
    fn field(&self, field: usize) -> Written<usize> {
        bytes::size(&self.file, self.headers.file_header + field)
    }

    fn set_field(&mut self, field: usize, value: usize) -> Written<()> {
        bytes::put_size(&mut self.file, self.headers.file_header + field, value)
    }

    fn alignment(&self, field: usize) -> Written<usize> {
        let alignment =
            Some(self.field(field)?).filter(|it| it.is_power_of_two() && *it <= 1 << 21);
        alignment.ok_or(WriteError::Damaged(
            "its alignment is none that Windows loads",
        ))
    }

    fn set_directory(&mut self, index: usize, range: Range<usize>) -> Written<()> {
        if !self.headers.has_directory(&self.file, index)? {
            return Err(WriteError::Damaged(
                "its header has no place for a function table",
            ));
        }
        let at = self.headers.directories + 8 * index;
        bytes::put_size(&mut self.file, at, range.start)?;
        bytes::put_size(&mut self.file, at + 4, range.len())
    }

    fn sections(&self) -> Written<Vec<Section>> {
        let count = bytes::half(&self.file, self.headers.file_header + SECTION_COUNT)?;
        let section = |index: u16| {
            let header = self.headers.sections + section::SIZE * usize::from(index);
            let field = |field| bytes::size(&self.file, header + field);
            let (address, data) = (field(section::ADDRESS)?, field(section::DATA)?);
            let stored = if data == 0 {
                0
            } else {
                field(section::DATA_SIZE)?
            };
            let size = Some(field(section::VIRTUAL_SIZE)?).filter(|&size| size > 0);
            Ok(Section {
                header,
                rvas: address..address + size.unwrap_or(stored),
                data: data..data + stored,
            })
        };
        (0..count).map(section).collect()
    }

    fn next_rva(&self) -> Written<usize> {
        let ends = self.sections()?.into_iter().map(|section| section.rvas.end);
        let end = ends.max().ok_or(WriteError::Damaged("it has no section"))?;
        Ok(end.next_multiple_of(self.alignment(SECTION_ALIGNMENT)?))
    }

    fn set_table(&mut self, old_rva: usize, table: &[u8]) -> Written<()> {
        let old_size = self.headers.directory(&self.file, EXCEPTIONS)?.len();
        let sections = self.sections()?;
        let home = sections
            .iter()
            .find(|it| it.rvas.contains(&old_rva) && old_size > 0);
        let alignment = self.alignment(SECTION_ALIGNMENT)?;
        if let Some(home) = home {
            let is_alone = home.rvas == (old_rva..old_rva + old_size);
            let room = if is_alone {
                old_size.next_multiple_of(alignment)
            } else {
                old_size
            };
            let at = home.data.start + (old_rva - home.rvas.start);
            let size = table.len().max(old_size);
            if size <= room && at + size <= home.data.end {
                bytes::put(
                    &mut self.file,
                    at,
                    &[table, &vec![0; size - table.len()]].concat(),
                )?;
                // A section may not shrink by a page, since the next one has to follow it.
                if is_alone && table.len().next_multiple_of(alignment) == room {
                    bytes::put_size(
                        &mut self.file,
                        home.header + section::VIRTUAL_SIZE,
                        table.len(),
                    )?;
                }
                return self.set_directory(EXCEPTIONS, old_rva..old_rva + table.len());
            }
            if bytes::slice(&self.file, home.header, 8)? == b".pdata\0\0" {
                bytes::put(&mut self.file, home.header, ABANDONED)?;
            }
        }
        if table.is_empty() {
            return Ok(());
        }
        let rva = self.add_section(b".pdata\0\0", table)?;
        self.set_directory(EXCEPTIONS, rva..rva + table.len())
    }

    /// Gives its RVA. Whatever follows the last section, such as symbols or an installer's
    /// payload, still does.
    fn add_section(&mut self, name: &[u8; 8], data: &[u8]) -> Written<usize> {
        let header = self.room_for_header()?;
        let (rva, alignment) = (self.next_rva()?, self.alignment(FILE_ALIGNMENT)?);
        let sections = self.sections()?;
        let end = sections
            .iter()
            .map(|it| it.data.end)
            .fold(self.field(HEADERS_SIZE)?, usize::max);
        // With an alignment below a page, the file is mapped as it lies.
        let start = match self.alignment(SECTION_ALIGNMENT)? < PAGE {
            true => Some(rva)
                .filter(|&rva| rva >= end)
                .ok_or(WriteError::NoRoomForSections)?,
            false => end.next_multiple_of(alignment),
        };
        let stored = data.len().next_multiple_of(alignment);
        self.insert(end, (start - end + stored).next_multiple_of(8))?;
        bytes::put(&mut self.file, start, data)?;

        bytes::put(&mut self.file, header, name)?;
        for (field, value) in [
            (section::VIRTUAL_SIZE, data.len()),
            (section::ADDRESS, rva),
            (section::DATA_SIZE, stored),
            (section::DATA, start),
            (section::FLAGS, section::READ_ONLY_DATA as usize),
        ] {
            bytes::put_size(&mut self.file, header + field, value)?;
        }
        let count = u16::try_from(sections.len() + 1).map_err(|_| WriteError::NoRoomForSections)?;
        bytes::put(
            &mut self.file,
            self.headers.file_header + SECTION_COUNT,
            &count.to_le_bytes(),
        )?;
        self.set_field(INITIALISED_SIZE, self.field(INITIALISED_SIZE)? + stored)?;
        self.set_field(IMAGE_SIZE, self.next_rva()?)?;
        Ok(rva)
    }

    /// The file offset of an empty section header after the others.
    fn room_for_header(&mut self) -> Written<usize> {
        let sections = self.sections()?;
        let header = self.headers.sections + section::SIZE * sections.len();
        let (end, size) = (header + section::SIZE, self.field(HEADERS_SIZE)?);
        // They lie in just this place, and only spare the loader some work.
        let bound = self.headers.directory(&self.file, BOUND_IMPORTS)?;
        if (header..end).contains(&bound.start) && bound.end <= size {
            bytes::put(&mut self.file, bound.start, &vec![0; bound.len()])?;
            self.set_directory(BOUND_IMPORTS, 0..0)?;
        }
        let spare = bytes::slice(&self.file, header, end.min(size).saturating_sub(header))?;
        let starts_too_soon = |it: &Section| !it.data.is_empty() && it.data.start < size;
        if header > size
            || spare.iter().any(|&byte| byte != 0)
            || sections.iter().any(starts_too_soon)
        {
            return Err(WriteError::NoRoomForSections);
        }
        if end > size {
            let more = (end - size).next_multiple_of(self.alignment(FILE_ALIGNMENT)?);
            let is_flat = self.alignment(SECTION_ALIGNMENT)? < PAGE;
            if is_flat || sections.iter().any(|it| it.rvas.start < size + more) {
                return Err(WriteError::NoRoomForSections);
            }
            self.insert(size, more)?;
            self.set_field(HEADERS_SIZE, size + more)?;
        }
        Ok(header)
    }

    /// Inserts zeros at the file offset `at`, and keeps each field that holds a file offset right.
    fn insert(&mut self, at: usize, count: usize) -> Written<()> {
        const DEBUG_ENTRY_SIZE: usize = 28;
        const DEBUG_DATA: usize = 24;
        bytes::slice(&self.file, at, 0)?;
        if count > self.file.len().max(1 << 28) {
            return Err(WriteError::TooLarge);
        }
        let mut fields = vec![self.headers.file_header + SYMBOLS];
        if self.headers.has_directory(&self.file, CERTIFICATES)? {
            fields.push(self.headers.directories + 8 * CERTIFICATES);
        }
        let debug = self.headers.directory(&self.file, DEBUG)?;
        for it in self.sections()? {
            fields.extend(
                [section::DATA, section::RELOCATIONS, section::LINES]
                    .map(|field| it.header + field),
            );
            if it.rvas.contains(&debug.start) && debug.end - it.rvas.start <= it.data.len() {
                let first = it.data.start + (debug.start - it.rvas.start);
                let entries = 0..debug.len() / DEBUG_ENTRY_SIZE;
                fields.extend(entries.map(|index| first + index * DEBUG_ENTRY_SIZE + DEBUG_DATA));
            }
        }
        fields
            .into_iter()
            .try_for_each(|field| bytes::shift(&mut self.file, field, at, count))?;
        self.file.splice(at..at, std::iter::repeat_n(0, count));
        Ok(())
    }

    /// Drivers need one. An image that had none gets none.
    fn update_checksum(&mut self) -> Written<()> {
        if self.field(CHECKSUM)? == 0 {
            return Ok(());
        }
        self.set_field(CHECKSUM, 0)?;
        let halves = self
            .file
            .chunks(2)
            .map(|pair| u64::from(pair[0]) | u64::from(*pair.get(1).unwrap_or(&0)) << 8);
        let mut sum: u64 = halves.sum();
        while sum > 0xFFFF {
            sum = (sum & 0xFFFF) + (sum >> 16);
        }
        self.set_field(CHECKSUM, sum as usize + self.file.len())
    }
}

struct Section {
    /// The file offset of its header.
    header: usize,
    rvas: Range<usize>,
    /// Where the file stores it.
    data: Range<usize>,
}
