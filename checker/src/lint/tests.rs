use std::{collections::BTreeSet, sync::Arc};

use winunwind_judge::Image;
use winunwind_model::Arch::{self, Arm, Arm64, X64};

use super::{Rule, Rule::*, check_table};
use crate::binary::{Form, Module};

const RECORD: u32 = 0x2000;
const TABLE: u32 = 0x3000;

/// An image with code from 0x1000 to 0x2000, `record` after that, and a table of these words.
fn module(arch: Arch, table: &[u32], record: &[u8]) -> Module {
    let mut bytes = vec![0; TABLE as usize];
    bytes[RECORD as usize..][..record.len()].copy_from_slice(record);
    bytes.extend(table.iter().flat_map(|word| word.to_le_bytes()));
    let image = Image {
        base: 0x1000_0000,
        table: TABLE..bytes.len() as u32,
        bytes: Arc::new(bytes),
    };
    let mut module = Module::of_image("test", Form::Image, arch, image);
    module.executable.push(0x1000..0x2000);
    module
}

fn hex(text: &str) -> Vec<u8> {
    let bytes = text.split_whitespace();
    bytes
        .map(|byte| u8::from_str_radix(byte, 16).unwrap())
        .collect()
}

/// One function of 64 bytes, with this record.
fn x64(record: &str) -> Module {
    module(X64, &[0x1000, 0x1040, RECORD], &hex(record))
}

fn x64_table(table: &[u32]) -> Module {
    module(X64, table, &hex("01 00 00 00"))
}

fn xdata(arch: Arch, words: &[u32], codes: &str) -> Module {
    let mut record: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    record.extend(hex(codes));
    module(arch, &[0x1000 | arch.thumb_bit() as u32, RECORD], &record)
}

fn packed(arch: Arch, word: u32) -> Module {
    module(arch, &[0x1000 | arch.thumb_bit() as u32, word], &[])
}

/// The parent of a chained record of four bytes: the same function, with its record next.
const PARENT: &str = "00 10 00 00 40 10 00 00 10 20 00 00";

#[rustfmt::skip]
fn broken() -> Vec<(Rule, &'static str, Module)> {
    let mut misplaced = x64_table(&[]);
    Arc::make_mut(&mut misplaced.process).images[0].table = 0x2802..0x2802;
    vec![
        (TableShape, "part of an entry", x64_table(&[0x1000, 0x1040, RECORD, 0])),
        (TableShape, "a misaligned table", misplaced),
        (EntryOrder, "descending", x64_table(&[0x1040, 0x1080, RECORD, 0x1000, 0x1040, RECORD])),
        (EntryOverlap, "by a byte", x64_table(&[0x1000, 0x1041, RECORD, 0x1040, 0x1080, RECORD])),
        (EntryOverlap, "packed", module(Arm64, &[0x1000, 0x41, 0x103C, 0x41], &[])),
        (EntryRange, "backwards", x64_table(&[0x1040, 0x1000, RECORD])),
        (EntryRange, "past the code", x64_table(&[0x1F00, 0x2001, RECORD])),
        (EntryRange, "a parent in data", x64("21 00 00 00  00 28 00 00 40 28 00 00 10 20 00 00  01 00 00 00")),
        (EmptyEntry, "no bytes", x64_table(&[0x1000, 0x1000, RECORD])),
        (Alignment, "record", module(X64, &[0x1000, 0x1040, RECORD + 2], &hex("00 00 01"))),
        (Alignment, "ARM64 start", module(Arm64, &[0x1002, 0x41], &[])),
        (Alignment, "no Thumb bit", module(Arm, &[0x1000, 0x00D3_00D5], &[])),
        (Alignment, "allocation", x64("01 07 03 00  07 11 04 00 08 00")),
        (Alignment, "far save", x64("01 07 03 00  07 35 04 00 08 00")),
        (UnalignedBase, "xmm6 in the home area", x64("01 05 03 00  05 69 08 00 00 00")),
        (Alignment, "xmm6 across two aligned slots", x64("01 06 04 00  06 69 08 00 00 00 01 30")),
        (Alignment, "far xmm save", x64("01 07 03 00  07 69 08 00 10 00")),
        (Alignment, "str x19, [sp, #-8]!", xdata(Arm64, &[0x0800_0010], "D4 00 E4")),
        (CutOff, "outside the image", x64_table(&[0x1000, 0x1040, 0x9000])),
        (CutOff, "outside the image", module(Arm64, &[0x1000, 0x9000], &[])),
        (Version, "0", x64("00 00 00 00")),
        (Version, "1", xdata(Arm64, &[0x0804_0010], "E4")),
        (Version, "4", x64("04 00 00 00")),
        (Unsupported, "flag 3", packed(Arm64, 0x43)),
        (InvalidCode, "opcode 11", x64("01 01 01 00  01 0B")),
        (InvalidCode, "no operand", x64("01 07 01 00  07 01")),
        (InvalidCode, "ED", xdata(Arm64, &[0x0800_0010], "ED E4")),
        (InvalidCode, "x31", xdata(Arm64, &[0x0800_0010], "D3 00 E4")),
        (InvalidCode, "save_next, then alloc", xdata(Arm64, &[0x0800_0010], "E6 01 E4")),
        (InvalidCode, "save_next past lr", xdata(Arm64, &[0x0800_0010], "E6 CA 80 E4")),
        (InvalidCode, "in an epilog", xdata(Arm, &[0x10A0_0020], "FF F0 FF")),
        (InvalidCode, "cut off", xdata(Arm, &[0x1000_0020], "01 01 01 F9")),
        (CodeOrder, "ascending", x64("01 05 02 00  01 30 05 32")),
        (CodeOrder, "after a machine frame", x64("01 01 02 00  01 0A 00 30")),
        (CodeOrder, "custom code first", xdata(Arm64, &[0x0800_0010], "E9 01 E4")),
        (FrameRegister, "not named", x64("01 03 01 00  03 03")),
        (FrameRegister, "rsp", x64("01 03 01 04  03 03")),
        (FrameRegister, "set twice", x64("01 06 02 05  06 03 03 03")),
        (UnusedFrame, "never set", x64("01 00 00 05")),
        (UnusedFrame, "offset alone", x64("01 00 00 20")),
        (EarlySave, "before SET_FPREG", x64("01 08 03 05  08 03 05 34 01 00")),
        (ChainFlags, "with a handler", x64(&format!("29 00 00 00 {PARENT} 01 00 00 00"))),
        (ChainFrame, "differs", x64(&format!("21 00 00 00 {PARENT} 01 03 01 05 03 03"))),
        (ChainLength, "a cycle", x64("21 00 00 00  00 10 00 00 40 10 00 00 00 20 00 00")),
        (ChainLength, "an indirect cycle", x64_table(&[0x1000, 0x1040, TABLE + 1])),
        (ChainCodes, "SET_FPREG", x64("21 03 01 05 03 03 00 00  00 10 00 00 40 10 00 00 14 20 00 00  01 03 01 05 03 03")),
        (EpilogList, "odd", x64("02 01 02 00  02 16 01 30")),
        (EpilogList, "size 0", x64("02 00 02 00  00 16 00 06")),
        (EpilogList, "late", x64("02 01 03 00  01 30 02 06 00 06")),
        (EpilogList, "after the padding", x64("02 00 04 00  02 16 00 06 10 06 00 06")),
        (EpilogList, "descending scopes", xdata(Arm64, &[0x0880_0010, 8, 4], "E4")),
        (EpilogRange, "before the entry", x64("02 00 02 00  02 06 41 06")),
        (EpilogRange, "past the end", xdata(Arm64, &[0x0840_0010, 16], "E4")),
        (EpilogRange, "index", xdata(Arm64, &[0x0840_0010, 8 | 4 << 22], "E4")),
        (EpilogRange, "too long", xdata(Arm64, &[0x0860_0002], "E4 01 01 E4")),
        (EpilogOverlap, "version 2", x64("02 00 02 00  04 16 06 06")),
        (EpilogOverlap, "scopes", xdata(Arm64, &[0x0880_0010, 8, 9], "01 01 E4")),
        (EpilogOverlap, "in the prolog", xdata(Arm64, &[0x0840_0010, 1], "01 01 E4")),
        (Handler, "in data", x64("09 00 00 00  00 28 00 00")),
        (Handler, "no Thumb bit", xdata(Arm, &[0x1010_0020], "FF 00 00 00  00 11 00 00")),
        (PackedWord, "RegI 11", packed(Arm64, 0x0A0B_0101)),
        (PackedWord, "frame too small", packed(Arm64, 0x0084_0101)),
        (PackedWord, "too short", packed(Arm64, 0x0082_0005)),
        (PackedWord, "C without L", packed(Arm, 0x0020_2101)),
        (PackedFrame, "no room to home", packed(Arm64, 0x0090_0101)),
        (PackedFrame, "folded on one side", packed(Arm, 0xFD18_0101)),
        (WindowsDiffers, "large locals", packed(Arm64, 0x8000_0101)),
        (WindowsDiffers, "folded over d8", packed(Arm, 0xFF18_0101)),
        (WindowsDiffers, "lr, then a branch", packed(Arm, 0x0090_2101)),
        (WindowsDiffers, "a scope with no end", xdata(Arm64, &[0x0840_0003, 0x00C0_0001], "01 E4 E3 01")),
        (WindowsDiffers, "E=1 with no end", xdata(Arm64, &[0x08E0_0003], "01 E4 E3 01")),
        (WindowsDiffers, "save_next after d8 and d9", xdata(Arm64, &[0x0800_0010], "E6 DA 03 E4")),
        (ReservedBits, "flags", x64("41 00 00 00")),
        (ReservedBits, "info", x64("01 07 03 00  07 21 00 00 08 00")),
        (ReservedBits, "epilog info", x64("02 00 02 00  02 36 00 06")),
        (ReservedBits, "extension", xdata(Arm64, &[0x10, 0x0101_0000], "E4")),
        (ReservedBits, "scope", xdata(Arm64, &[0x0840_0010, 8 | 1 << 18], "E4")),
        (ReservedCode, "opcode 6", x64("01 05 02 00  05 66 02 00")),
        (ReservedCode, "FD", xdata(Arm64, &[0x0800_0010], "FD E4")),
        (PrologSize, "past the entry", x64("01 41 00 00")),
        (PrologSize, "a code past it", x64("01 00 01 00  01 30")),
        (PrologSize, "past the entry", xdata(Arm64, &[0x0800_0001], "01 01 E4")),
        (UselessCode, "push rsp", x64("01 01 01 00  01 40")),
        (UselessCode, "mov sp, pc", xdata(Arm, &[0x1000_0020], "CF FF")),
        (UselessCode, "empty pop", xdata(Arm, &[0x1000_0020], "EC 00 FF")),
        (UselessCode, "never", xdata(Arm, &[0x1080_0020, 0x00F0_0010], "01 FF")),
    ]
}

/// The parent of a chained version 3 record of eight bytes.
const PARENT_3: &str = "00 10 00 00 40 10 00 00 14 20 00 00";

#[rustfmt::skip]
fn broken_version_3() -> Vec<(Rule, &'static str, Module)> {
    vec![
        (Payload, "no room for an offset", x64("03 01 00 01")),
        (Payload, "nothing to inherit", x64("03 00 02 20  00 08 00 00")),
        (Unsupported, "canonical frame 2", x64("03 00 02 01  00 03 02 00")),
        (Unsupported, "a version 1 parent", x64(&format!("23 00 00 00 {PARENT} 01 00 00 00"))),
        (Unsupported, "a version 1 child", x64(&format!("21 00 00 00 {PARENT} 03 00 00 00"))),
        (InvalidCode, "0B", x64("03 01 01 01  00 0B")),
        (InvalidCode, "r31 and the next", x64("03 01 01 01  00 FF")),
        (InvalidCode, "an index past the pool", x64("03 00 04 20  08 08 00 09 00 01 00 1C")),
        (ReservedBits, "flag 16", x64("83 00 00 00")),
        (ReservedBits, "an epilog's flag 4", x64("03 00 04 20  0C 08 00 00 00 01 00 1C")),
        (ChainFlags, "with a handler", x64(&format!("2B 00 00 00 {PARENT} 03 00 00 00"))),
        (ChainLength, "a cycle", x64("23 00 00 00  00 10 00 00 40 10 00 00 00 20 00 00")),
        (PrologSize, "past the entry", x64("43 00 01 00  01 00")),
        (PrologSize, "a code at its end", x64("03 01 01 01  01 1C")),
        (CodeOrder, "ascending", x64("03 05 02 02  00 01 38 1C")),
        (CodeOrder, "after a machine frame", x64("03 01 03 02  00 00 03 00 1C 00")),
        (CodeOrder, "a fragment's machine frame", x64(&format!("23 00 02 01  00 03 00 00 {PARENT_3} 03 00 00 00"))),
        (CodeOrder, "an epilog descends", x64("03 00 05 20  10 08 00 00 00 05 04 00 38 1C")),
        (FrameRegister, "rsp", x64("03 03 02 01  00 00 04 00")),
        (FrameRegister, "set twice", x64("03 06 03 02  03 00 00 05 00 03")),
        (Alignment, "allocation", x64("03 07 03 01  00 01 04 00 08 00")),
        (UselessCode, "push2 rbx, rsp", x64("03 06 01 01  00 1F")),
        (UselessCode, "push2 rbx, rbx", x64("03 06 02 01  00 E0 18 00")),
        (EarlySave, "before an allocation", x64("03 09 03 02  05 00 38 1E 01 00")),
        (EarlySave, "before SET_FPREG", x64("03 08 04 02  05 00 00 05 1E 01 00 00")),
        (EarlySave, "reloaded after a release", x64("03 00 06 20  10 08 00 00 00 09 00 04 38 1E 01 00")),
        (EpilogRange, "before the entry", x64("03 00 04 20  08 BF FF 00 00 01 00 1C")),
        (EpilogRange, "past the end", x64("03 00 04 20  08 3F 00 00 00 01 00 1C")),
        (EpilogRange, "a code past the last instruction", x64("03 00 04 20  08 08 00 00 00 01 02 1C")),
        (EpilogList, "up and then down", x64("03 00 06 40  08 10 00 00 00 01 00  00 F8 FF 1C 00")),
        (EpilogList, "no parent to go to", x64("03 00 04 20  09 08 00 00 00 01 00 1C")),
        (EpilogOverlap, "by a byte", x64("03 00 06 40  08 10 00 00 00 01 00  00 01 00 1C 00")),
        (InheritedFlags, "LARGE", x64("03 00 07 40  0A 10 00 00 00 01 00 00 00  00 08 00 1C 00")),
    ]
}

fn rules_broken_by(module: &Module) -> Vec<Rule> {
    check_table(module)
        .iter()
        .map(|breach| breach.rule)
        .collect()
}

#[test]
fn each_fault_breaks_its_rule_and_no_other() {
    for (rule, what, module) in broken().into_iter().chain(broken_version_3()) {
        assert_eq!(rules_broken_by(&module), [rule], "{}: {what}", module.arch);
    }
}

#[test]
fn each_rule_is_tested() {
    let tested: BTreeSet<Rule> = broken()
        .into_iter()
        .chain(broken_version_3())
        .map(|(rule, ..)| rule)
        .collect();
    assert_eq!(tested, Rule::ALL.iter().copied().collect());
}

#[test]
fn what_compilers_write_breaks_none() {
    let version_2 = hex("02 07 05 00  04 16 38 16  07 42 03 30 02 C0  00 00");
    for module in [
        x64("01 05 02 00  05 32 01 30"),
        x64(&format!("21 00 00 00 {PARENT} 01 05 02 00 05 32 01 30")),
        x64_table(&[0, 0, 0, 0x1000, 0x1040, RECORD]),
        module(X64, &[0x1000, 0x1143, RECORD], &version_2),
        x64("03 05 06 22  01 00  10 FA FF 00 00 05 00 04  38 1C"),
        packed(Arm64, 0x4161_01ED),
        xdata(Arm64, &[0x0800_0010], "E6 CC 03 E4"),
        xdata(Arm64, &[0x1000_0010], "E6 E7 66 89 E4"),
        xdata(Arm64, &[0x0840_0003, 0x0080_0001], "01 E4 C0 01"),
        xdata(
            Arm64,
            &[0x1040_003D, 0x0100_0038],
            "E1 91 22 E4 E1 91 22 E4",
        ),
        xdata(Arm64, &[0x0860_0010], "E4 01 EC E4"),
        packed(Arm, 0x00D3_00D5),
        xdata(Arm, &[0x1080_0207, 0x00E0_00C6], "C6 DC 04 FD"),
    ] {
        assert_eq!(check_table(&module), []);
    }
}
