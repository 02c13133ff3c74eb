//! Instructions as Capstone prints them.

use std::{collections::BTreeSet, ops::Range};

use capstone::{Insn, InsnGroupType, prelude::*};
use winunwind_model::Arch;

use crate::Image;

/// Decoding starts again after this many, so that bytes that keep going astray stay cheap.
const BATCH: usize = 1024;

pub struct Disassembled {
    pub rva: u32,
    pub size: u32,
    /// `None` for bytes that are no instruction that Capstone knows.
    pub text: Option<String>,
}

pub struct Disassembler {
    arch: Arch,
    engine: Option<Capstone>,
    knows_apx: bool,
}

impl Disassembler {
    pub fn new(arch: Arch) -> Self {
        let builder = Capstone::new();
        let engine = match arch {
            Arch::X64 => builder
                .x86()
                .mode(arch::x86::ArchMode::Mode64)
                .detail(true)
                .build(),
            Arch::Arm64 => builder
                .arm64()
                .mode(arch::arm64::ArchMode::Arm)
                .detail(true)
                .build(),
            Arch::Arm => builder
                .arm()
                .mode(arch::arm::ArchMode::Thumb)
                .detail(true)
                .build(),
        };
        let engine = engine.ok();
        Self {
            arch,
            engine,
            knows_apx: arch == Arch::X64,
        }
    }

    /// Reads as Capstone alone does, which is what stored fingerprints were made with.
    pub fn without_apx(arch: Arch) -> Self {
        Self {
            knows_apx: false,
            ..Self::new(arch)
        }
    }

    /// The instructions that start in `range`. One is known to start at each of `starts`, which
    /// brings decoding back into step after data. `target` writes the RVA that a branch goes to.
    pub fn run(
        &self,
        image: &Image,
        range: Range<u32>,
        starts: &BTreeSet<u32>,
        target: &dyn Fn(u32) -> String,
    ) -> Vec<Disassembled> {
        let end = range.end.min(image.bytes().len() as u32);
        let room_at = |rva: u32| starts.range(rva + 1..).next().map(|next| next - rva);
        let (mut lines, mut rva) = (Vec::new(), range.start);
        while rva < end {
            if let Some(line) = self
                .apx(image, rva)
                .filter(|line| room_at(rva).is_none_or(|room| room >= line.size))
            {
                rva += line.size;
                lines.push(line);
                continue;
            }
            // Many at a time, since an IT block gives its condition to those that follow it.
            let (first, count) = (rva, BATCH.min((end - rva) as usize));
            let bytes = &image.bytes()[rva as usize..];
            let bytes = &bytes[..bytes.len().min((end - rva + self.longest()) as usize)];
            let engine = self.engine.as_ref();
            let batch = engine.and_then(|e| e.disasm_count(bytes, rva.into(), count).ok());
            for instruction in batch.iter().flat_map(|batch| batch.iter()) {
                let size = instruction.len() as u32;
                let is_misread = rva > first && self.apx(image, rva).is_some();
                if rva >= end || is_misread || room_at(rva).is_some_and(|room| room < size) {
                    break;
                }
                let text = Some(self.text(instruction, target));
                lines.push(Disassembled { rva, size, text });
                rva += size;
            }
            if rva == first {
                let size = room_at(rva).filter(|&room| room <= self.longest());
                let size = size
                    .unwrap_or(self.arch.instruction_alignment())
                    .min(bytes.len() as u32);
                lines.push(Disassembled {
                    rva,
                    size,
                    text: None,
                });
                rva += size;
            }
        }
        lines
    }

    /// Capstone refuses most APX instructions, and gives the rest the wrong registers.
    fn apx(&self, image: &Image, rva: u32) -> Option<Disassembled> {
        let bytes = image
            .bytes()
            .get(rva as usize..)
            .filter(|_| self.knows_apx)?;
        let lowered = winunwind_apx::lower(bytes)?;
        let decoded = self
            .engine
            .as_ref()?
            .disasm_count(&lowered.bytes, rva.into(), 1)
            .ok()?;
        let legacy = decoded.first()?;
        Some(Disassembled {
            rva,
            size: lowered.length(legacy.len())? as u32,
            text: Some(lowered.text(legacy.mnemonic()?, legacy.op_str()?)),
        })
    }

    fn longest(&self) -> u32 {
        if self.arch == Arch::X64 { 15 } else { 4 }
    }

    fn text(&self, instruction: &Insn<'_>, target: &dyn Fn(u32) -> String) -> String {
        let mnemonic = instruction.mnemonic().unwrap_or_default();
        // Unwind codes and findings give ARM's registers by number.
        let numbered = |word: &str| {
            let index = ["sb", "sl", "fp", "ip"]
                .iter()
                .position(|&name| name == word)?;
            (self.arch == Arch::Arm).then(|| format!("r{}", 9 + index))
        };
        let operands = super::replace_words(instruction.op_str().unwrap_or_default(), numbered);
        let (others, last) = operands.split_at(operands.rfind(' ').map_or(0, |space| space + 1));
        let digits = last.trim_start_matches('#').strip_prefix("0x");
        // Capstone prints a negative count of vectors as an unsigned number.
        if let ("addvl" | "addpl" | "rdvl", Some(Ok(count))) =
            (mnemonic, digits.map(|it| u64::from_str_radix(it, 16)))
        {
            return format!("{mnemonic} {others}#{}", count as i64);
        }
        let rva = digits.and_then(|digits| u32::from_str_radix(digits, 16).ok());
        match rva.filter(|_| self.is_relative_branch(instruction)) {
            Some(rva) => format!("{mnemonic} {others}{}", target(rva)),
            None => format!("{mnemonic} {operands}").trim_end().to_owned(),
        }
    }

    fn is_relative_branch(&self, instruction: &Insn<'_>) -> bool {
        let detail = self.engine.as_ref().map(|e| e.insn_detail(instruction));
        let relative = InsnGroupId(InsnGroupType::CS_GRP_BRANCH_RELATIVE as u8);
        matches!(detail, Some(Ok(detail)) if detail.groups().contains(&relative))
    }
}
