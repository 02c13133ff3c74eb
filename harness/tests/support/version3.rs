//! Version 3 records beside LLVM 23's reading of them, for the tests of both test binaries.

use winunwind::{
    Image,
    x64::v3::{Codes, Epilog, Operation, Record},
};
use winunwind_encoder::x64::version3 as encoder;
use winunwind_model::{Arch, Register, hex};

/// The records that LLVM 23 made, as `./run llvm-23` last wrote them down.
pub const KEPT: &str = concat!(
    env!("CARGO_MANIFEST_DIR"),
    "/tests/suite/version3/llvm-23.txt"
);

/// A record up to its handler or its parent.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sample {
    /// The length of its entry.
    pub length: u32,
    pub bytes: Vec<u8>,
    /// The lines of `llvm-readobj --unwind` that state its fields and codes.
    pub reading: Vec<String>,
}

impl Sample {
    pub fn all_in(text: &str) -> Vec<Self> {
        let parse = |paragraph: &str| {
            let mut lines = paragraph.lines();
            let (length, bytes) = lines.next().unwrap().split_once(": ").unwrap();
            Self {
                length: length.parse().unwrap(),
                bytes: hex::decode(bytes).unwrap(),
                reading: lines.map(str::to_owned).collect(),
            }
        };
        // The first paragraph says where the others came from.
        text.split("\n\n").skip(1).map(parse).collect()
    }

    fn record(&self) -> Record<'_> {
        Record::parse(&Image::mapped(&self.bytes), 0).unwrap()
    }

    /// What `winunwind` reads, in LLVM's words.
    pub fn decoded(&self) -> Vec<String> {
        let record = self.record();
        let epilogs: Vec<Epilog<'_>> = record.epilogs(self.length).collect();
        let mut lines = vec![
            format!("Flags [ (0x{:X})", record.flags()),
            format!("SizeOfProlog: 0x{:X}", record.prolog_size()),
            format!("NumberOfOps: {}", record.codes().count()),
            format!("NumberOfEpilogs: {}", epilogs.len()),
        ];
        lines.extend(code_lines(record.codes()));
        for epilog in &epilogs {
            let first = epilog.codes().next().unwrap().unwrap().index;
            let (last, count) = (epilog.last_instruction(), epilog.codes().count());
            lines.push(format!("Flags [ (0x{:X})", epilog.stored_flags()));
            lines.push(match epilogs[0].position() {
                ..0 => format!(
                    "EpilogOffset: -0x{:X}",
                    i64::from(self.length) - epilog.start()
                ),
                _ => format!("EpilogOffset: +0x{:X}", epilog.start()),
            });
            if epilog.inherits() {
                lines.push("NumberOfOps: 0".to_owned());
                lines.push(format!(
                    "(inherits from base epilog: FirstOp=0x{first:X}, \
                     IpOffsetOfLastInstruction=0x{last:X}, {count} ops)"
                ));
            } else {
                lines.push(format!("NumberOfOps: {count}"));
                lines.push(format!("FirstOp: 0x{first:X}"));
                lines.push(format!("IpOffsetOfLastInstruction: 0x{last:X}"));
                lines.extend(code_lines(epilog.codes()));
            }
        }
        lines
    }

    /// What the project's encoder makes of the record's meaning, when it picks each form itself.
    pub fn encoded_again(&self) -> Vec<u8> {
        let record = self.record();
        let epilog = |epilog: Epilog<'_>| encoder::Epilog {
            start: epilog.start() as u32,
            last_instruction: epilog.last_instruction().into(),
            to_parent: epilog.goes_to_parent(),
            codes: meanings(epilog.codes()),
        };
        let mut again = encoder::Record {
            flags: record.flags() & !Record::LARGE,
            length: self.length,
            prolog_size: record.prolog_size().into(),
            codes: meanings(record.codes()),
            epilogs: record.epilogs(self.length).map(epilog).collect(),
            style: encoder::Style::default(),
        };
        again.codes.reverse();
        again.epilogs.sort_by_key(|epilog| epilog.start);
        let parts = again.encode().unwrap().parts;
        parts.into_iter().flat_map(|part| part.bytes).collect()
    }
}

fn code_lines(codes: Codes<'_>) -> impl Iterator<Item = String> {
    let name = |number: u8| Register::Int(number).name(Arch::X64).to_uppercase();
    codes.map(Result::unwrap).enumerate().map(move |(at, it)| {
        let operands = match it.code.operation {
            Operation::Push(register) => format!("Reg={}", name(register)),
            Operation::Push2 { first, second } => {
                format!("Reg1={}, Reg2={}", name(first), name(second))
            }
            Operation::PushConsecutive2(first) => {
                format!("Reg={} (+{})", name(first), name(first + 1))
            }
            Operation::AllocSmall(size)
            | Operation::AllocLarge(size)
            | Operation::AllocHuge(size) => format!("Size=0x{size:X}"),
            Operation::SetFpreg { register, offset } => {
                format!("Reg={}, Offset=0x{offset:X}", name(register))
            }
            Operation::SaveNonvol {
                register, offset, ..
            } => format!("Reg={}, Disp=0x{offset:X}", name(register)),
            Operation::SaveXmm128 {
                register, offset, ..
            } => format!("Reg=XMM{register}, Disp=0x{offset:X}"),
            Operation::PushCanonicalFrame(frame_type) => format!("Type={frame_type}"),
            other => panic!("{other}"),
        };
        let (offset, operation) = (it.code.offset, it.code.operation.name());
        format!("[{at}] IP +0x{offset:04X}: {operation} {operands}")
    })
}

fn meanings(codes: Codes<'_>) -> Vec<encoder::Code> {
    use encoder::Operation as Meaning;

    let meaning = |operation| match operation {
        Operation::Push(register) => Meaning::Push(register),
        Operation::Push2 { first, second } => Meaning::push_pair(first, second),
        Operation::PushConsecutive2(first) => Meaning::push_pair(first, first + 1),
        Operation::AllocSmall(size) | Operation::AllocLarge(size) | Operation::AllocHuge(size) => {
            Meaning::allocate(size)
        }
        Operation::SetFpreg { register, offset } => Meaning::SetFrame {
            register,
            offset: offset.into(),
        },
        Operation::SaveNonvol {
            register, offset, ..
        } => Meaning::save(Register::Int(register), offset),
        Operation::SaveXmm128 {
            register, offset, ..
        } => Meaning::save(Register::Quad(register), offset),
        Operation::PushCanonicalFrame(frame_type) => Meaning::MachineFrame {
            error_code: frame_type == 1,
        },
        other => panic!("{other}"),
    };
    let codes = codes.map(|code| code.unwrap().code);
    codes
        .map(|code| (code.offset.into(), meaning(code.operation)))
        .collect()
}
