//! The instructions that Unicorn is not given, each kind with its reason.

use iced_x86::{DecoderOptions, EncodingKind, Mnemonic as M, OpKind, Register};
use winunwind_analysis::decode::{Flow, Instruction, Usage};
use winunwind_model::Arch;

use crate::{explain::Disassembler, process::Image};

const LACKING: &str = "Unicorn lacks its encoding";
const SYSTEM: &str = "it calls on the system, or changes the processor's mode";

pub(crate) fn reason_not_to_run(
    arch: Arch,
    bytes: &[u8],
    instruction: &Instruction,
) -> Option<&'static str> {
    match instruction.flow {
        Flow::Breakpoint | Flow::Trap | Flow::ReturnFromInterrupt => return Some(SYSTEM),
        Flow::IfThen(_) => return Some("`it` does nothing by itself"),
        _ => {}
    }
    match (arch, bytes) {
        (Arch::X64, _) => x64(bytes, instruction),
        (Arch::Arm64, &[a, b, c, d]) => arm64(u32::from_le_bytes([a, b, c, d])),
        (_, &[a, b, c, d]) => thumb(u32::from_le_bytes([c, d, a, b])),
        _ => (instruction.usage == Usage::Unlikely).then_some(SYSTEM),
    }
}

fn x64(bytes: &[u8], instruction: &Instruction) -> Option<&'static str> {
    let iced = iced_x86::Decoder::new(64, bytes, DecoderOptions::NONE).decode();
    let operands = iced
        .op_kinds()
        .filter(|&kind| kind != OpKind::Immediate8)
        .count();
    let names = |is: fn(Register) -> bool| (0..iced.op_count()).any(|it| is(iced.op_register(it)));
    let prefixes = x64_prefixes(bytes);
    let has_rex = prefixes.iter().any(|byte| byte >> 4 == 4);
    let is_shift = iced.op_count() == 3
        && iced.op1_register().is_vector_register()
        && matches!(bytes[bytes.len() - 3], 0x71..=0x73);
    let is_far = iced.is_jmp_far_indirect() || iced.is_call_far_indirect();
    let writes_segment = iced.op0_register().is_segment_register();
    Some(match (iced.encoding(), iced.mnemonic()) {
        _ if iced.is_invalid() => LACKING,
        _ if iced.is_privileged() || is_far || writes_segment => SYSTEM,
        (_, M::Syscall | M::Sysenter | M::Int | M::Lss | M::Lfs | M::Lgs) => SYSTEM,
        _ if instruction.flow != Flow::Next && prefixes.contains(&0x66) => {
            "Unicorn follows AMD, whose branches can have 16 bits"
        }
        (_, M::Ret) if iced.immediate16() >= 0x8000 => "Unicorn takes the count of `ret` as signed",
        (_, M::Lahf | M::Sahf) if has_rex => "Unicorn applies REX to the ah of `lahf` and `sahf`",
        _ if has_rex && names(Register::is_mm) => "Unicorn applies REX to MMX registers",
        (
            _,
            M::Pcmpestri
            | M::Pcmpestrm
            | M::Pcmpestri64
            | M::Pcmpestrm64
            | M::Vpcmpestri
            | M::Vpcmpestrm
            | M::Vpcmpestri64
            | M::Vpcmpestrm64,
        ) => "Unicorn crashes on some lengths of `pcmpestr`",
        (_, M::Shld | M::Shrd) if iced.is_ip_rel_memory_operand() => {
            "Unicorn counts rip from before the immediate of `shld` and `shrd`"
        }
        (_, M::Neg) if iced.has_lock_prefix() => {
            "Unicorn gives `lock neg` the flags of its operand"
        }
        (_, M::Xbegin | M::Xabort | M::Extrq | M::Insertq) => LACKING,
        (_, M::Fnsave | M::Fnstenv) if has_rex => "Unicorn lets REX.W widen the x87 state",
        (EncodingKind::Legacy, _) => return None,
        (EncodingKind::VEX, _) if is_shift => "Unicorn shifts the source of a VEX shift",
        (EncodingKind::VEX, _) if names(Register::is_k) => LACKING,
        (EncodingKind::VEX, _) if operands <= 2 || !names(Register::is_vector_register) => {
            return None;
        }
        (EncodingKind::VEX, _) => "Unicorn runs VEX's three operands as two",
        _ => LACKING,
    })
}

pub(super) fn x64_prefixes(bytes: &[u8]) -> &[u8] {
    let is_prefix = |byte: &&u8| matches!(byte, 0x26 | 0x2E | 0x36 | 0x3E | 0x40..0x50 | 0x64..0x68 | 0xF0 | 0xF2 | 0xF3);
    &bytes[..bytes.iter().take_while(is_prefix).count()]
}

fn arm64(word: u32) -> Option<&'static str> {
    // The hints and barriers, `mrs`, and the writes of NZCV, FPCR and FPSR.
    let is_harmless = matches!(word, 0xD503_2000..0xD503_4000 | 0xD530_0000.. | 0xD51B_4200..0xD51B_4220 | 0xD51B_4400..0xD51B_4440);
    let is_half_precision = word & 0x8F7E_0C00 == 0x0E78_0800 || word & 0x8F60_C400 == 0x0E40_0400;
    match word >> 24 {
        0xD4 => Some(SYSTEM),
        0xD5 if !is_harmless => Some(SYSTEM),
        _ if is_half_precision && text(Arch::Arm64, &word.to_le_bytes()).is_none() => {
            Some("Unicorn aborts on unallocated half-precision arithmetic")
        }
        _ => None,
    }
}

fn thumb(word: u32) -> Option<&'static str> {
    let is_coprocessor_write = word & 0xFC10_0E00 == 0xEC00_0E00;
    let is_vfp_system_write = word & 0xFFF0_0F10 == 0xEEE0_0A10 && word >> 16 & 15 != 1;
    (is_coprocessor_write || is_vfp_system_write).then_some(SYSTEM)
}

/// The instruction as Capstone prints it.
pub(crate) fn text(arch: Arch, bytes: &[u8]) -> Option<String> {
    let image = Image {
        base: 0,
        bytes: bytes.to_vec().into(),
        table: 0..0,
    };
    let mut lines =
        Disassembler::new(arch).run(&image, 0..1, &Default::default(), &|_| String::new());
    lines.remove(0).text
}
