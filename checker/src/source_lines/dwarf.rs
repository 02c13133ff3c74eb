//! DWARF's line programs, as Go writes them, and GCC and clang for MinGW.

use std::{borrow::Cow, collections::BTreeMap, io::Read};

use flate2::bufread::ZlibDecoder;
use gimli::{
    AbbreviationsCacheStrategy, AttributeValue, DebugLineOffset, DwarfSections, EndianSlice,
    IncompleteLineProgram, LineProgramHeader, LittleEndian,
};

use super::{
    files::{Checksum, RecordedFile, joined},
    search::LineSearch,
};
use crate::binary::ImageDwarf;

type Reader<'a> = EndianSlice<'a, LittleEndian>;
type Dwarf<'a> = gimli::Dwarf<Reader<'a>>;

/// A compressed section may grow to this many times its size. Real ones grow about tenfold.
const MOST_GROWTH: u64 = 64;

pub(super) fn search_image(dwarf: &ImageDwarf, image: &[u8], line_search: &mut LineSearch) {
    let section = |wanted: &str| {
        let (_, rvas) = dwarf.sections.iter().find(|(name, _)| name == wanted)?;
        image.get(rvas.start as usize..rvas.end as usize)
    };
    let load = |name: &str| match section(name) {
        Some(plain) => Some(Cow::Borrowed(plain)),
        None => inflate(section(&name.replacen('.', ".z", 1))?).map(Cow::Owned),
    };
    search(load, dwarf.base, line_search);
}

/// The contents of a `.zdebug_` section, as Go and GNU ld write them.
fn inflate(section: &[u8]) -> Option<Vec<u8>> {
    let (size, stream) = section.strip_prefix(b"ZLIB")?.split_first_chunk()?;
    let size = u64::from_be_bytes(*size).min(MOST_GROWTH * stream.len() as u64);
    let mut bytes = Vec::new();
    let mut contents = ZlibDecoder::new(stream).take(size);
    contents.read_to_end(&mut bytes).ok()?;
    Some(bytes)
}

/// `load` gives a section by its name. The addresses in them count from `base`.
pub(super) fn search<'a>(
    mut load: impl FnMut(&str) -> Option<Cow<'a, [u8]>>,
    base: u64,
    search: &mut LineSearch,
) {
    let load = |id: gimli::SectionId| Ok::<_, std::convert::Infallible>(load(id.name()));
    let Ok(sections) = DwarfSections::load(load);
    let mut dwarf =
        sections.borrow(|it| Reader::new(it.as_deref().unwrap_or_default(), LittleEndian));
    dwarf.populate_abbreviations_cache(AbbreviationsCacheStrategy::Duplicates);
    let folders = compilation_folders(&dwarf);
    // An assembler writes a program for `.loc` directives, but no unit that leads to it. So the
    // programs are taken in turn, and the units only help past a damaged one.
    let mut next = Some(0);
    while let Some(offset) = next {
        let address_size = search.arch().pointer_size() as u8;
        let program = (dwarf.debug_line).program(DebugLineOffset(offset), address_size, None, None);
        next = match program {
            Ok(program) => {
                let header = program.header();
                let length =
                    header.unit_length() + usize::from(header.format().initial_length_size());
                let folder = folders.get(&offset).copied().unwrap_or_default();
                search_program(&dwarf, program, folder, base, search);
                Some(offset + length)
            }
            Err(_) => folders
                .range(offset + 1..)
                .next()
                .map(|(&offset, _)| offset),
        };
    }
}

/// The folder that each unit was compiled in, by the offset of its line program.
fn compilation_folders<'a>(dwarf: &Dwarf<'a>) -> BTreeMap<usize, &'a [u8]> {
    let (mut folders, mut headers) = (BTreeMap::new(), dwarf.units());
    while let Ok(Some(header)) = headers.next() {
        if let Ok(unit) = dwarf.unit(header)
            && let Some(program) = &unit.line_program
        {
            let folder = unit.comp_dir.map(|folder| folder.slice());
            folders.insert(program.header().offset().0, folder.unwrap_or_default());
        }
    }
    folders
}

fn search_program<'a>(
    dwarf: &Dwarf<'a>,
    program: IncompleteLineProgram<Reader<'a>>,
    folder: &[u8],
    base: u64,
    search: &mut LineSearch,
) {
    let mut rows = program.rows();
    // The start, the file and the line of the row whose end the next one gives.
    let mut open: Option<(u32, u64, u32)> = None;
    while let Ok(Some((header, row))) = rows.next_row() {
        // A linker leaves the rows of code that it drops at 0, which is below any base.
        let rva = row.address().checked_sub(base);
        let rva = rva.and_then(|rva| u32::try_from(rva).ok());
        if let Some(((start, file, line), end)) = open.zip(rva) {
            search.offer(start..end, line, || file_of(dwarf, header, file, folder));
        }
        let line = row.line().and_then(|line| u32::try_from(line.get()).ok());
        // Code of the compiler's own has no line, and goes with the line before it.
        let earlier = open.map(|(_, file, line)| (file, line));
        let place = line.map(|line| (row.file_index(), line)).or(earlier);
        let place = rva.zip(place).filter(|_| !row.end_sequence());
        open = place.map(|(rva, (file, line))| (rva, file, line));
    }
}

fn file_of<'a>(
    dwarf: &Dwarf<'a>,
    header: &LineProgramHeader<Reader<'a>>,
    index: u64,
    unit_folder: &[u8],
) -> Option<RecordedFile> {
    let text =
        |value: AttributeValue<Reader<'a>>| Some(dwarf.attr_line_string(value).ok()?.slice());
    let file = header.file(index)?;
    // Folder 0 is the one that it was compiled in, which only version 5 lists here.
    let folder = header.directory(0).and_then(text).unwrap_or(unit_folder);
    let subfolder = file
        .directory(header)
        .filter(|_| file.directory_index() != 0);
    let subfolder = subfolder.and_then(text).unwrap_or_default();
    let checksum = header.file_has_md5().then(|| Checksum::Md5(*file.md5()));
    RecordedFile::new(
        folder,
        &joined(subfolder, text(file.path_name())?),
        checksum,
    )
}
