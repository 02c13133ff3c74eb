use winunwind::pe::{CodeKind, CodeView, Pe, PeError};
use winunwind::{Arch, Arm, Arm64, Image, Segment, X64};

use crate::fixture::{put, words};

const AMD64: u16 = 0x8664;
const ARM64: u16 = 0xaa64;
const ARMNT: u16 = 0x01c4;
const BASE: u64 = 0x1_8000_0000;
const OPTIONAL: u32 = 0x58;
/// The one section's place in memory, and in the file.
const RVA: u32 = 0x1000;
const OFFSET: u32 = 0x200;

/// A file whose section of 0x300 bytes starts with a table of 24.
pub fn file(machine: u16) -> Vec<u8> {
    let mut file = b"MZ".to_vec();
    put(
        &mut file,
        0x3c,
        &words(&[0x40, 0x4550, 0x1_0000 + u32::from(machine), 0, 0, 0, 0xf0]),
    );
    let (magic, directories) = if machine == ARMNT {
        (0x10b, 96)
    } else {
        (0x20b, 112)
    };
    put(&mut file, OPTIONAL, &words(&[magic]));
    put(&mut file, OPTIONAL + 24, &BASE.to_le_bytes());
    put(&mut file, OPTIONAL + 56, &words(&[0x2000]));
    put(&mut file, OPTIONAL + directories - 4, &words(&[16]));
    put(&mut file, OPTIONAL + directories + 24, &words(&[RVA, 24]));
    put(
        &mut file,
        OPTIONAL + 0xf0,
        &words(&[0, 0, 0x300, RVA, 0x400, OFFSET]),
    );
    put(
        &mut file,
        OFFSET,
        &words(&[11, 12, 13, 14, 15, 16, 17, 18, 19, 20, 21, 22]),
    );
    file.resize(0x600, 0);
    file
}

/// With a second table of 24 bytes, and four ranges of code.
pub fn hybrid(machine: u16) -> Vec<u8> {
    let mut file = file(machine);
    put(&mut file, OPTIONAL + 112 + 80, &words(&[RVA + 0x100, 0x40]));
    put(&mut file, OFFSET + 0x100, &words(&[0xd0]));
    put(
        &mut file,
        OFFSET + 0x1c8,
        &(BASE + u64::from(RVA) + 0x200).to_le_bytes(),
    );
    put(&mut file, OFFSET + 0x200, &words(&[1, RVA + 0x280, 4]));
    put(&mut file, OFFSET + 0x240, &words(&[RVA + 24, 24]));
    put(
        &mut file,
        OFFSET + 0x280,
        &words(&[0x100, 0x10, 0x201, 0x10, 0x302, 0x10, 0x403, 0x10]),
    );
    file
}

fn mapped(file: &[u8]) -> Vec<u8> {
    let mut image = file[..OFFSET as usize].to_vec();
    put(&mut image, RVA, &file[OFFSET as usize..]);
    image
}

fn changed(mut file: Vec<u8>, at: u32, values: &[u32]) -> Vec<u8> {
    put(&mut file, at, &words(values));
    file
}

fn begins<A: Arch>(pe: Result<Pe, PeError>) -> Result<Vec<u32>, PeError> {
    Ok(pe?
        .table::<A>()?
        .raw_entries()
        .map(|entry| entry.begin)
        .collect())
}

#[test]
fn the_table_is_found_in_either_layout() {
    fn check<A: Arch>(machine: u16, base: u64, entries: &[u32]) {
        let file = file(machine);
        for pe in [Pe::from_file(&file), Pe::from_mapped(&mapped(&file))] {
            assert_eq!(begins::<A>(pe).unwrap(), entries);
            let pe = pe.unwrap();
            assert_eq!(
                (pe.machine(), pe.base(), pe.size()),
                (machine, base, 0x2000)
            );
            assert_eq!(pe.loaded_at(7).table::<A>().unwrap().image_base(), 7);
            assert_eq!(pe.code_kind(0x100), Ok(None));
        }
    }
    check::<X64>(AMD64, BASE, &[11, 14]);
    check::<Arm64>(ARM64, BASE, &[11, 13, 15]);
    check::<Arm>(ARMNT, BASE >> 32, &[11, 13, 15]);
}

#[test]
fn a_section_ends_at_the_least_of_its_sizes_and_the_file() {
    let len = |file: &[u8], rva| Pe::from_file(file).unwrap().image().bytes_at(rva).len();
    let whole = file(AMD64);
    assert_eq!(
        [RVA - 1, RVA, RVA + 0x2ff, RVA + 0x300].map(|rva| len(&whole, rva)),
        [0, 0x300, 1, 0]
    );
    assert_eq!(
        [RVA + 1, RVA + 0x20].map(|rva| len(&whole[..0x210], rva)),
        [0xf, 0]
    );
    for virtual_size in [0, 0x800] {
        assert_eq!(
            len(
                &changed(whole.clone(), OPTIONAL + 0xf8, &[virtual_size]),
                RVA
            ),
            0x400
        );
    }
    let second = changed(whole, OPTIONAL + 0xf0 + 48, &[8, RVA + 0x300, 8, OFFSET]);
    assert_eq!(len(&changed(second, 0x44, &[0x2_8664]), RVA + 0x300), 8);
}

#[test]
fn an_image_may_have_no_table() {
    for file in [
        changed(file(AMD64), OPTIONAL + 108, &[3]),
        changed(file(AMD64), OPTIONAL + 136, &[0]),
        changed(file(AMD64), OPTIONAL + 140, &[0]),
    ] {
        assert_eq!(begins::<X64>(Pe::from_file(&file)), Ok(vec![]));
    }
}

#[test]
fn a_hybrid_image_has_a_table_for_each_architecture() {
    let (arm64x, arm64ec) = (hybrid(ARM64), hybrid(AMD64));
    assert_eq!(
        begins::<Arm64>(Pe::from_file(&arm64x)),
        Ok(vec![11, 13, 15])
    );
    assert_eq!(begins::<X64>(Pe::from_file(&arm64x)), Ok(vec![17, 20]));
    assert_eq!(begins::<X64>(Pe::from_file(&arm64ec)), Ok(vec![11, 14]));
    assert_eq!(
        begins::<Arm64>(Pe::from_file(&arm64ec)),
        Ok(vec![17, 19, 21])
    );

    let pe = Pe::from_file(&arm64x).unwrap();
    assert_eq!(
        [0x100, 0x20f, 0x300, 0x310, 0x400].map(|rva| pe.code_kind(rva).unwrap()),
        [
            Some(CodeKind::Arm64),
            Some(CodeKind::Arm64Ec),
            Some(CodeKind::X64),
            None,
            None
        ]
    );

    let relocated = mapped(&changed(arm64x, OFFSET + 0x1cc, &[2]));
    let pe = Pe::from_mapped(&relocated).map(|pe| pe.loaded_at(BASE + (1 << 32)));
    assert_eq!(begins::<X64>(pe), Ok(vec![17, 20]));
}

#[test]
fn another_machines_table_is_refused() {
    let other = |machine| Err(PeError::OtherMachine { machine });
    assert_eq!(begins::<Arm>(Pe::from_file(&hybrid(ARM64))), other(ARM64));
    assert_eq!(begins::<X64>(Pe::from_file(&hybrid(0x14c))), other(0x14c));
    for plain in [
        file(ARM64),
        changed(hybrid(ARM64), OFFSET + 0x100, &[0xcf]),
        changed(hybrid(ARM64), OFFSET + 0x1c8, &[0, 0]),
    ] {
        assert_eq!(begins::<X64>(Pe::from_file(&plain)), other(ARM64));
    }
}

#[test]
fn damaged_images_are_named() {
    let error = |at, value| {
        begins::<X64>(Pe::from_file(&changed(hybrid(ARM64), at, &[value]))).unwrap_err()
    };
    assert_eq!(error(0, 0), PeError::NotPe);
    assert_eq!(error(0x40, 0x1_4550), PeError::NotPe);
    assert_eq!(error(0x3c, u32::MAX), PeError::TruncatedHeaders);
    assert_eq!(error(0x54, 111), PeError::TruncatedHeaders);
    assert_eq!(
        error(OPTIONAL, 0x107),
        PeError::UnknownMagic { magic: 0x107 }
    );
    assert_eq!(
        error(OFFSET + 0x244, 0x2e9),
        PeError::TruncatedData { rva: RVA + 24 }
    );
    assert_eq!(
        error(OFFSET + 0x1c8, 0x8000_12c0),
        PeError::TruncatedData { rva: 0x12c0 }
    );
    let address = BASE + 0x2000;
    assert_eq!(
        error(OFFSET + 0x1c8, address as u32),
        PeError::BadMetadataPointer { address }
    );

    let long_map = changed(hybrid(ARM64), OFFSET + 0x208, &[u32::MAX]);
    let kind = Pe::from_file(&long_map).unwrap().code_kind(0);
    assert_eq!(kind, Err(PeError::TruncatedData { rva: RVA + 0x280 }));

    let (whole, headers) = (file(AMD64), OPTIONAL as usize + 0xf0 + 40);
    for len in 2..headers {
        assert_eq!(
            Pe::from_file(&whole[..len]).unwrap_err(),
            PeError::TruncatedHeaders
        );
    }
    let no_section = begins::<X64>(Pe::from_file(&whole[..headers]));
    assert_eq!(no_section, Err(PeError::TruncatedData { rva: RVA }));
}

#[test]
fn a_mapped_image_may_come_in_ranges() {
    let image = mapped(&hybrid(ARM64));
    let range = |rva: u32, len: usize| Segment {
        rva,
        bytes: &image[rva as usize..][..len],
    };
    let tables = |ranges: &[Segment]| {
        let pe = Pe::from_image(Image::from_segments(ranges));
        (begins::<Arm64>(pe), begins::<X64>(pe))
    };
    let (headers, entries, rest) = (range(0, 0x200), range(RVA, 48), range(RVA + 0x100, 0x200));
    assert_eq!(
        tables(&[rest, headers, entries]),
        (Ok(vec![11, 13, 15]), Ok(vec![17, 20]))
    );
    assert_eq!(
        tables(&[headers, rest]).0,
        Err(PeError::TruncatedData { rva: RVA })
    );
    assert_eq!(tables(&[entries, rest]).0, Err(PeError::NotPe));
}

/// With a debug directory of two entries, the second for a CodeView record.
fn with_code_view(rva: u32) -> Vec<u8> {
    let file = changed(file(AMD64), 0x48, &[0x6543_2100]);
    let file = changed(file, OPTIONAL + 112 + 48, &[RVA + 0x40, 56]);
    let file = changed(file, OFFSET + 0x40 + 12, &[13, 4, RVA, OFFSET]);
    let mut file = changed(file, OFFSET + 0x5c + 12, &[2, 32, rva, OFFSET + 0x80]);
    let guid: Vec<u8> = (0xa0..0xb0).collect();
    let record = [b"RSDS", &guid[..], &words(&[0x1b]), b"a.pdb\0zz"].concat();
    put(&mut file, OFFSET + 0x80, &record);
    file
}

#[test]
fn a_build_is_known_by_its_timestamp_and_debug_identifier() {
    let (usual, unmapped) = (with_code_view(RVA + 0x80), with_code_view(0));
    let image = mapped(&usual);
    for pe in [
        Pe::from_file(&usual),
        Pe::from_mapped(&image),
        Pe::from_file(&unmapped),
    ] {
        let pe = pe.unwrap();
        let record = pe.code_view().unwrap().unwrap();
        assert_eq!(pe.timestamp(), 0x6543_2100);
        assert_eq!(record.id.to_string(), "A3A2A1A0A5A4A7A6A8A9AAABACADAEAF1B");
        assert_eq!(record.pdb_path, b"a.pdb");
    }
    let has_record = |pe: Result<Pe, PeError>| Ok(pe?.code_view()?.is_some());
    assert_eq!(has_record(Pe::from_file(&file(AMD64))), Ok(false));
    assert_eq!(has_record(Pe::from_mapped(&mapped(&unmapped))), Ok(false));
    assert_eq!(
        has_record(Pe::from_file(&with_code_view(RVA + 0x2f0))),
        Err(PeError::TruncatedData { rva: RVA + 0x2f0 })
    );
    assert_eq!(CodeView::parse(b"RSDS, but cut off"), None);
}
