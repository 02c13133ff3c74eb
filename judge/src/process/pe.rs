//! An image as a PE file, for unwinders and dumpers that read nothing else. Every RVA stays as it
//! is, and the file prefers the very base that the image is loaded at.

use object::{
    LittleEndian as LE, pe,
    read::pe::ImageNtHeaders,
    write::pe::{NtHeaders, Writer},
};
use winunwind_model::Arch;

use super::{Image, PAGE_SIZE, Process};

const PAGE: u32 = PAGE_SIZE as u32;
const FILE_ALIGNMENT: u32 = 0x200;

impl Process {
    /// Each image as the bytes of a PE file that prefers the base it is loaded at.
    pub fn pe_files(&self) -> impl Iterator<Item = Vec<u8>> {
        self.images.iter().map(|image| file(self.arch, image))
    }
}

pub fn file(arch: Arch, image: &Image) -> Vec<u8> {
    file_and_mapping(arch, image).0
}

/// The file, and the image that a loader makes of it. That differs from `image` if the file has to
/// add headers and a `.pdata` section.
pub fn file_and_mapping(arch: Arch, image: &Image) -> (Vec<u8>, Image) {
    let own_headers = match arch {
        Arch::Arm => with_own_headers::<pe::ImageNtHeaders32>(image.bytes()),
        Arch::X64 | Arch::Arm64 => with_own_headers::<pe::ImageNtHeaders64>(image.bytes()),
    };
    own_headers.map_or_else(
        || with_new_headers(arch, image),
        |file| (file, image.clone()),
    )
}

/// A real image keeps its headers, but each section now lies in the file at its RVA.
fn with_own_headers<Pe: ImageNtHeaders>(mapped: &[u8]) -> Option<Vec<u8>> {
    let dos = pe::ImageDosHeader::parse(mapped).ok()?;
    let mut offset = dos.nt_headers_offset().into();
    let count = Pe::parse(mapped, &mut offset)
        .ok()?
        .0
        .file_header()
        .number_of_sections;
    let mut file = mapped.to_vec();
    let table = file.get_mut(offset as usize..)?;
    let (sections, _) =
        object::slice_from_bytes_mut::<pe::ImageSectionHeader>(table, count.get(LE).into()).ok()?;
    for section in sections {
        let size = section
            .virtual_size
            .get(LE)
            .checked_next_multiple_of(FILE_ALIGNMENT)?;
        section.pointer_to_raw_data = section.virtual_address;
        section.size_of_raw_data.set(LE, size);
    }
    // A symbol table is not mapped, so nothing may point to it.
    let at = dos.nt_headers_offset() as usize + 4;
    let (header, _) = object::from_bytes_mut::<pe::ImageFileHeader>(file.get_mut(at..)?).ok()?;
    header.pointer_to_symbol_table.set(LE, 0);
    header.number_of_symbols.set(LE, 0);
    Some(file)
}

/// Many readers go by the names of sections, so there is a `.text`, an `.rdata` for the records
/// where they have pages of their own, and a copy of the table as `.pdata`.
fn with_new_headers(arch: Arch, image: &Image) -> (Vec<u8>, Image) {
    let bytes = image.bytes();
    // On ARM and ARM64, LLVM counts a record that starts where `.text` ends as part of that.
    let slack = if arch == Arch::X64 { 0 } else { 4 };
    let is_slack = |&end: &usize| bytes[end - slack..end].iter().all(|&byte| byte == 0);
    let page = first_data_page(arch, image)
        .map(|page| page as usize)
        .filter(is_slack);
    let (code_end, split) = page.map_or((bytes.len(), bytes.len()), |page| (page - slack, page));
    let code = bytes.get(PAGE as usize..code_end).unwrap_or_default();
    let (data, table) = (bytes.get(split..).unwrap_or_default(), image.table());

    let mut file = Vec::new();
    let mut writer = Writer::new(arch != Arch::Arm, PAGE, FILE_ALIGNMENT, &mut file);
    writer.reserve_dos_header_and_stub();
    writer.reserve_nt_headers(pe::IMAGE_NUMBEROF_DIRECTORY_ENTRIES);
    let reservations = [
        Writer::reserve_text_section,
        Writer::reserve_rdata_section,
        Writer::reserve_pdata_section,
    ];
    let sections = [code, data, table].into_iter().zip(reservations);
    let sections: Vec<_> = sections.filter(|(bytes, _)| !bytes.is_empty()).collect();
    writer.reserve_section_headers(sections.len() as u16);
    let places = sections
        .iter()
        .map(|(bytes, reserve)| reserve(&mut writer, bytes.len() as u32));
    let places: Vec<_> = places.collect();

    writer.write_dos_header_and_stub().expect("a Vec has room");
    writer.write_nt_headers(headers(arch, image.base));
    writer.write_section_headers();
    let headers_size = writer.len() as usize;
    let mut mapped = vec![0; writer.virtual_len() as usize];
    let mut last_section = 0;
    for (place, (bytes, _)) in places.into_iter().zip(sections) {
        writer.write_section(place.file_offset, bytes);
        last_section = place.virtual_address;
        mapped[last_section as usize..][..bytes.len()].copy_from_slice(bytes);
    }
    mapped[..headers_size].copy_from_slice(&file[..headers_size]);
    let table_rva = if table.is_empty() { 0 } else { last_section };
    let mapping = Image {
        base: image.base,
        bytes: mapped.into(),
        table: table_rva..table_rva + table.len() as u32,
    };
    (file, mapping)
}

/// The page of the lowest record, unless an entry's code starts or ends above it.
fn first_data_page(arch: Arch, image: &Image) -> Option<u32> {
    let (mut code_end, mut data_start) = (PAGE + 1, image.table_rva());
    for entry in image.table().chunks_exact(arch.table_entry_size()) {
        let words = entry
            .as_chunks()
            .0
            .iter()
            .map(|&word| u32::from_le_bytes(word));
        let mut words = words.rev();
        let (unwind, code) = (words.next()?, words.next()?);
        code_end = code_end.max(code.saturating_add((arch != Arch::X64).into()));
        if arch == Arch::X64 || unwind & 3 == 0 {
            data_start = data_start.min(unwind);
        }
    }
    Some(data_start - data_start % PAGE).filter(|&page| page >= code_end)
}

fn headers(arch: Arch, image_base: u64) -> NtHeaders {
    let width = match arch {
        Arch::Arm => pe::IMAGE_FILE_32BIT_MACHINE,
        Arch::X64 | Arch::Arm64 => pe::IMAGE_FILE_LARGE_ADDRESS_AWARE,
    };
    let kind = pe::IMAGE_FILE_EXECUTABLE_IMAGE | pe::IMAGE_FILE_DLL;
    NtHeaders {
        machine: pe::Machine(arch.machine()),
        time_date_stamp: 0,
        characteristics: kind | width | pe::IMAGE_FILE_RELOCS_STRIPPED,
        major_linker_version: 0,
        minor_linker_version: 0,
        address_of_entry_point: 0,
        image_base,
        major_operating_system_version: 10,
        minor_operating_system_version: 0,
        major_image_version: 0,
        minor_image_version: 0,
        major_subsystem_version: 10,
        minor_subsystem_version: 0,
        subsystem: pe::IMAGE_SUBSYSTEM_WINDOWS_CUI,
        dll_characteristics: pe::IMAGE_DLLCHARACTERISTICS_NX_COMPAT,
        size_of_stack_reserve: 1 << 20,
        size_of_stack_commit: PAGE_SIZE,
        size_of_heap_reserve: 1 << 20,
        size_of_heap_commit: PAGE_SIZE,
    }
}
