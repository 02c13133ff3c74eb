//! `ntdll:PATH` on PE files made here. `./run wine` tries real ones.

use std::{fs, path::Path};

use object::{
    pe,
    write::pe::{NtHeaders, Writer},
};
use winunwind_harness::{Arch, Candidate, Kind, Report, Sweep};

const BASE: u64 = 0x1000_0000;

/// A DLL that exports `code`, at RVA 0x1000, as `name`. It has one relocation, at `code`'s start.
fn dll(arch: Arch, name: &str, code: &[u8], relocation: (u32, pe::BaseRelocationType)) -> Vec<u8> {
    let directory = [
        0, 0, 0, 0x2032, 1, 1, 1, 0x2028, 0x202C, 0x2030, 0x1000, 0x2032u32,
    ];
    let exports = [
        &directory.map(u32::to_le_bytes).concat(),
        &[0, 0][..],
        name.as_bytes(),
        &[0],
    ]
    .concat();
    let mut file = Vec::new();
    let mut writer = Writer::new(arch != Arch::Arm, 0x1000, 0x200, &mut file);
    writer.reserve_dos_header_and_stub();
    writer.reserve_nt_headers(16);
    writer.reserve_section_headers(3);
    let text = writer.reserve_text_section(code.len() as u32);
    let edata = writer.reserve_edata_section(exports.len() as u32);
    writer.add_reloc(0x1000 + relocation.0, relocation.1);
    writer.reserve_reloc_section();
    writer.write_dos_header_and_stub().unwrap();
    writer.write_nt_headers(NtHeaders {
        machine: pe::Machine(arch.machine()),
        time_date_stamp: 0,
        characteristics: pe::IMAGE_FILE_DLL,
        major_linker_version: 0,
        minor_linker_version: 0,
        address_of_entry_point: 0,
        image_base: BASE,
        major_operating_system_version: 0,
        minor_operating_system_version: 0,
        major_image_version: 0,
        minor_image_version: 0,
        major_subsystem_version: 0,
        minor_subsystem_version: 0,
        subsystem: pe::IMAGE_SUBSYSTEM_WINDOWS_CUI,
        dll_characteristics: pe::IMAGE_DLLCHARACTERISTICS_NX_COMPAT,
        size_of_stack_reserve: 0,
        size_of_stack_commit: 0,
        size_of_heap_reserve: 0,
        size_of_heap_commit: 0,
    });
    writer.write_section_headers();
    writer.write_section(text.file_offset, code);
    writer.write_section(edata.file_offset, &exports);
    writer.write_reloc_section();
    file
}

fn load(path: &Path) -> Result<Candidate, String> {
    Candidate::named(&format!("ntdll:{}", path.display()))
}

fn sweep(arch: Arch, code: &[u8], relocation: (u32, pe::BaseRelocationType)) -> Report {
    let folder = tempfile::tempdir().unwrap();
    let file = dll(arch, "RtlVirtualUnwind", code, relocation);
    fs::write(folder.path().join("ntdll.dll"), file).unwrap();
    Sweep::new(load(folder.path()).unwrap())
        .archs(&[arch])
        .cases(1)
        .run()
}

/// Each routine jumps to its own return through an absolute address, and so crashes unless it is
/// relocated. It leaves the context as it is.
#[test]
fn a_pe_file_is_relocated_and_called_on_each_architecture() {
    let address = |offset: u64| (BASE + 0x1000 + offset).to_le_bytes();
    // mov rax, imm64; jmp rax; xor eax, eax; ret
    let x64 = [b"\x48\xB8", &address(12)[..], b"\xFF\xE0\x31\xC0\xC3"].concat();
    // ldr x0, 8; br x0; imm64; mov x0, #0; ret
    let arm64 = [
        b"\x40\0\0\x58\0\0\x1F\xD6",
        &address(16)[..],
        b"\0\0\x80\xD2\xC0\x03\x5F\xD6",
    ]
    .concat();
    // movw r0, #0x100B; movt r0, #0x1000; bx r0; movs r0, #0; bx lr
    let arm = b"\x41\xF2\x0B\x00\xC1\xF2\x00\x00\x00\x47\x00\x20\x70\x47".to_vec();
    for (arch, code, relocation) in [
        (Arch::X64, x64, (2, pe::IMAGE_REL_BASED_DIR64)),
        (Arch::Arm64, arm64, (8, pe::IMAGE_REL_BASED_DIR64)),
        (Arch::Arm, arm, (0, pe::IMAGE_REL_BASED_THUMB_MOV32)),
    ] {
        let kinds = |report: Report| Vec::from_iter(report.findings.iter().map(|it| it.kind));
        let relocated = kinds(sweep(arch, &code, relocation));
        assert!(relocated.contains(&Kind::WrongRegisters), "{arch}");
        assert!(!relocated.contains(&Kind::UnwinderCrashed), "{arch}");
        let unrelocated = kinds(sweep(arch, &code, (0x1000, pe::IMAGE_REL_BASED_HIGHLOW)));
        assert_eq!(unrelocated, [Kind::UnwinderCrashed], "{arch}");
    }
}

/// The load is the first access to its page. If its condition outlived the IT block, the return
/// would be skipped.
#[test]
fn a_load_in_an_it_block_leaves_later_code_unconditional() {
    // cmp r0, r0; itt eq; ldreq r2, [r1]; addeq r2, #1; cmp r0, #0; b 1f; 1: movs r0, #0; bx lr; udf
    let code = b"\x80\x42\x04\xBF\x0A\x68\x01\x32\x00\x28\xFF\xE7\x00\x20\x70\x47\x00\xDE";
    let report = sweep(Arch::Arm, code, (0x1000, pe::IMAGE_REL_BASED_HIGHLOW));
    assert!(report.totals.boundaries > 0);
    assert!((report.findings.iter()).all(|it| it.kind != Kind::UnwinderCrashed));
}

#[test]
fn a_file_that_is_no_ntdll_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let complaint = |path: &Path| load(path).unwrap_err();
    assert!(complaint(folder.path()).contains("holds no ntdll"));
    let path = folder.path().join("ntdll.dll");
    assert!(complaint(&path).contains("ntdll.dll"));
    let other = dll(
        Arch::X64,
        "Other",
        &[0xC3; 8],
        (0, pe::IMAGE_REL_BASED_DIR64),
    );
    fs::write(&path, &other).unwrap();
    assert!(complaint(&path).contains("does not export RtlVirtualUnwind"));
    for length in (0..other.len() - 0x200).step_by(61) {
        fs::write(&path, &other[..length]).unwrap();
        assert!(load(&path).is_err());
    }
}
