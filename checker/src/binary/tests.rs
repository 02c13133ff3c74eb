//! What Windows and linkers load, in forms that no tool at hand writes.

use std::path::Path;

use object::pe;

use super::{sample::*, *};

const EXPORTED: u32 = TEXT + 0x10;
const GUARDED: u32 = TEXT + 0x20;
const TLS_CALLBACK: u32 = TEXT + 0x30;
const DELAY_LOADER: u32 = TEXT + 0x40;
const SLOT: u32 = VARIABLES + 0x100;
const DELAYED_SLOT: u32 = VARIABLES + 0x200;

/// Each list starts in one section, and goes on in another.
fn scattered() -> Sample {
    let mut sample = Sample::new();
    let (head, rest) = (CONSTANTS, VARIABLES);
    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_IMPORT, head, 40);
    sample.words(head, &[rest, 0, 0, rest + 0x40, SLOT]);
    sample.words(rest, &[head + 0x40, 0, 7, 1 << 31]);
    sample.put(head + 0x42, b"by_name");
    sample.put(rest + 0x40, b"other.dll");

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_DELAY_IMPORT, head + 0x80, 64);
    sample.words(head + 0x80, &[1, rest + 0x40, 0, DELAYED_SLOT, rest + 0x80]);
    sample.words(rest + 0x80, &[head + 0x60]);
    sample.put(head + 0x62, b"late");
    sample.pointers(DELAYED_SLOT, &[DELAY_LOADER]);

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_EXPORT, head + 0x100, 40);
    let tables = [rest + 0x300, rest + 0x310, rest + 0x320];
    sample.words(head + 0x110, &[&[1, 1, 1], &tables[..]].concat());
    sample.words(tables[0], &[EXPORTED]);
    sample.words(tables[1], &[rest + 0x330]);
    sample.put(rest + 0x330, b"api");

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_LOAD_CONFIG, head + 0x200, 0x94);
    sample.words(head + 0x200, &[0x94]);
    sample.pointers(head + 0x280, &[rest + 0x400]);
    sample.words(head + 0x288, &[2, 0, 1 << 28]);
    sample.words(rest + 0x400, &[EXPORTED]);
    sample.words(rest + 0x405, &[GUARDED]);

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_TLS, head + 0x400, 40);
    sample.pointers(head + 0x418, &[rest + 0x500]);
    sample.pointers(rest + 0x500, &[TLS_CALLBACK]);

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_BASERELOC, head + 0x500, 12);
    sample.words(head + 0x500, &[rest, 12, 0xA500]);

    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_DEBUG, head + 0x600, 28);
    sample.words(head + 0x60C, &[13, 40, rest + 0x600]);
    sample.words(rest + 0x604, &[TEXT + 0x800, 0x100]);
    sample.put(rest + 0x60C, b".xdata\0\0\x00\x10\0\0\x00\x08\0\0.text$mn");
    sample
}

#[test]
fn each_list_is_followed_into_any_section() {
    let module = scattered().load();
    let imports: Vec<_> = (module.imports.iter().map(|(&at, name)| (at, &**name))).collect();
    assert_eq!(
        imports,
        [
            (SLOT, "by_name"),
            (SLOT + 8, "other.dll#7"),
            (DELAYED_SLOT, "late")
        ]
    );
    assert_eq!(module.public, [EXPORTED]);
    assert_eq!(module.function_name(EXPORTED), "api");
    assert_eq!(
        module.address_taken,
        [EXPORTED, GUARDED, TLS_CALLBACK, DELAY_LOADER]
    );
    assert_eq!(module.pointers, [VARIABLES + 0x500]);
    assert_eq!(
        module.data,
        std::slice::from_ref(&(TEXT + 0x800..TEXT + 0x900))
    );
}

#[test]
fn a_name_may_lie_past_the_size_of_its_section() {
    let mut sample = scattered();
    sample.words(SECTIONS + 2 * 40 + 8, &[0x328]);
    assert_eq!(sample.load().function_name(EXPORTED), "api");
}

#[test]
fn no_damage_to_a_list_refuses_the_image() {
    let sample = scattered();
    for_any_damage(|damage| {
        let module = sample.damaged(CONSTANTS, damage).load();
        assert!((module.address_taken.iter()).all(|&rva| module.is_executable(rva)));
    });
    for index in (0..16).filter(|&index| index != pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION) {
        for (start, size) in [(SIZE - 2, 40), (u32::MAX, 8), (CONSTANTS, u32::MAX)] {
            let mut sample = sample.clone();
            sample.directory(index, start, size);
            sample.load();
        }
    }
}

#[test]
fn nothing_under_an_entry_is_taken_for_data() {
    let mut sample = Sample::new();
    let (table, record) = (TEXT + 0x100, TEXT + 0x200);
    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_EXCEPTION, table, 12);
    sample.words(table, &[TEXT + 0x10, TEXT + 0x20, record]);
    sample.words(record, &[0x1_0101, 0x3001]);
    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_RESOURCE, TEXT, 0x80);
    let data = sample.load().data;
    assert_eq!(data[0], table..table + 12);
    assert_eq!((data.len(), data[1].start), (2, record));
}

#[test]
fn each_type_of_base_relocation_is_applied() {
    let mut sample = Sample::new();
    // No image stays at so low an address.
    sample.words(0x70, &[0x8123, 0]);
    sample.directory(pe::IMAGE_DIRECTORY_ENTRY_BASERELOC, CONSTANTS, 20);
    sample.words(
        CONSTANTS,
        &[VARIABLES, 20, 0x2002_1000, 0x7FFF_4004, 0xA010_3008],
    );
    let module = sample.load();
    let [high, low] = [0x7FFFu16, 0x7EDD].map(u16::to_le_bytes);
    let bytes = &module.bytes()[VARIABLES as usize..];
    assert_eq!(bytes[..6], [high, low, [0x00, 0x80]].concat());
    assert_eq!(bytes[8..12], [low, high].concat());
    assert_eq!(bytes[16..24], (BASE - 0x8123).to_le_bytes());
    assert_eq!(module.pointers, [VARIABLES + 8, VARIABLES + 16]);
}

/// An object with 16 bytes of code, a symbol at their start, and one relocation.
fn object(machine: pe::Machine, relocation: u16, symbol: u32) -> Vec<u8> {
    let words = |words: &[u32]| -> Vec<u8> { words.iter().flat_map(|w| w.to_le_bytes()).collect() };
    [
        &words(&[1 << 16 | u32::from(machine.0), 0, 86, 1, 0])[..],
        b".text\0\0\0",
        &words(&[0, 0, 16, 60, 76, 0, 1, 0x6000_0020]),
        &[0; 16],
        &words(&[0, symbol]),
        &relocation.to_le_bytes(),
        b"f\0\0\0\0\0\0\0\0\0\0\0\x01\0\x20\0\x02\0\x04\0\0\0",
    ]
    .concat()
}

fn load_object(bytes: &[u8]) -> Loaded {
    load_bytes(Path::new("a.obj"), bytes).remove(0)
}

#[test]
fn each_relocation_of_the_specification_is_accepted() {
    let arm = (0..=0xA).chain(0xE..=0x12).chain(0x14..=0x16);
    for (machine, kinds) in [
        (pe::IMAGE_FILE_MACHINE_AMD64, (0..=0x10).collect::<Vec<_>>()),
        (pe::IMAGE_FILE_MACHINE_ARM64, (0..=0x11).collect()),
        (pe::IMAGE_FILE_MACHINE_ARM64X, (0..=0x11).collect()),
        (pe::IMAGE_FILE_MACHINE_ARMNT, arm.collect()),
    ] {
        for kind in kinds {
            let module = load_object(&object(machine, kind, 0));
            assert_eq!(module.map(|it| it.public.len()), Ok(1), "{kind:#x}");
        }
        assert!(load_object(&object(machine, 0x99, 0)).is_err());
    }
    // A PAIR holds a displacement where others name a symbol.
    let with_symbol_99 = |kind| load_object(&object(pe::IMAGE_FILE_MACHINE_AMD64, kind, 99));
    assert!(with_symbol_99(0xF).is_ok() && with_symbol_99(0x1).is_err());
}
