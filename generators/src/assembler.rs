//! Keystone, with a cache of the lines that it has seen.

use std::sync::Once;

use hexpatch_keystone_sys as _;
use keystone_engine::{Keystone, KeystoneError, Mode};
use rustc_hash::FxHashMap;
use winunwind_model::Arch;

/// The cache of an architecture starts afresh when it holds this many lines.
const CACHE_LINES: usize = 1 << 14;

/// Stands between the lines of a batch, so that each line's size is read from the bytes.
const SEPARATOR: u64 = 0xF19D_E7B3_D6A5_C48E;
const SEPARATOR_LINE: &str = "\n.quad 0xF19DE7B3D6A5C48E\n";

/// Text that could not be assembled.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("cannot assemble `{text}`: {reason}")]
#[non_exhaustive]
pub struct AssembleError {
    /// The text.
    pub(crate) text: String,
    /// What is wrong with it.
    pub reason: String,
}

impl AssembleError {
    fn new(text: &str, reason: impl Into<String>) -> Self {
        Self {
            text: text.to_owned(),
            reason: reason.into(),
        }
    }
}

/// An assembler for all three architectures. Keep one per thread.
pub struct Assembler {
    engines: [Engine; 3],
}

impl Default for Assembler {
    fn default() -> Self {
        Self::new()
    }
}

#[derive(Default)]
struct Engine {
    keystone: Option<Keystone>,
    cache: FxHashMap<Box<str>, Box<[u8]>>,
}

impl Assembler {
    /// An assembler that opens each engine when it is first needed.
    pub fn new() -> Self {
        // Keystone lists its targets when the first engine opens, with no lock. A thread that opens
        // one meanwhile finds no target, or searches a circular list for ever.
        static TARGETS: Once = Once::new();
        TARGETS.call_once(|| drop(open_any(Arch::X64)));
        Self {
            engines: Default::default(),
        }
    }

    /// Assembles any number of lines at `address`.
    ///
    /// Keystone ends the process on some ARM64 immediates that are out of range, so text that a
    /// person typed belongs in a child process.
    pub fn assemble(
        &mut self,
        arch: Arch,
        text: &str,
        address: u64,
    ) -> Result<Vec<u8>, AssembleError> {
        self.engines[arch as usize].run(arch, text, address)
    }

    /// The bytes of each line. No line may depend on its address or on its neighbours.
    pub(crate) fn lines(
        &mut self,
        arch: Arch,
        lines: &[&str],
    ) -> Result<Vec<Vec<u8>>, AssembleError> {
        let engine = &mut self.engines[arch as usize];
        if engine.cache.len() >= CACHE_LINES {
            engine.cache.clear();
        }
        let mut all: Vec<Vec<u8>> = lines.iter().map(|line| engine.cached(line)).collect();
        let unknown = lines.iter().zip(&all).filter(|(_, bytes)| bytes.is_empty());
        let mut unknown: Vec<&str> = unknown.map(|(line, _)| *line).collect();
        if unknown.is_empty() {
            return Ok(all);
        }
        unknown.sort_unstable();
        unknown.dedup();
        engine.learn(arch, &unknown)?;
        for (line, bytes) in lines.iter().zip(&mut all) {
            if bytes.is_empty() {
                *bytes = engine.cached(line);
            }
        }
        Ok(all)
    }
}

impl Engine {
    /// Empty if the line is not known.
    fn cached(&self, line: &str) -> Vec<u8> {
        self.cache.get(line).map_or_else(Vec::new, |it| it.to_vec())
    }

    fn learn(&mut self, arch: Arch, lines: &[&str]) -> Result<(), AssembleError> {
        let batch = self.run(arch, &lines.join(SEPARATOR_LINE), 0);
        let pieces = split(batch.as_deref().unwrap_or_default());
        let whole = pieces.len() == lines.len() && pieces.iter().all(|bytes| !bytes.is_empty());
        for (index, &line) in lines.iter().enumerate() {
            // Going line by line names the one at fault.
            let bytes = if whole {
                pieces[index].to_vec()
            } else {
                self.run(arch, line, 0)?
            };
            if bytes.is_empty() {
                return Err(AssembleError::new(line, "Keystone gave no bytes for it"));
            }
            self.cache.insert(line.into(), bytes.into());
        }
        Ok(())
    }

    fn run(&mut self, arch: Arch, text: &str, address: u64) -> Result<Vec<u8>, AssembleError> {
        if text.contains('\0') {
            return Err(AssembleError::new(text, "it holds a NUL character"));
        }
        let refused = |error| match error {
            KeystoneError::Engine(error) => AssembleError::new(text, error.to_string()),
            KeystoneError::Misc(error) => AssembleError::new(text, error.to_string()),
        };
        let keystone = match &mut self.keystone {
            Some(keystone) => keystone,
            closed => closed.insert(open(arch).map_err(refused)?),
        };
        // The bindings make a slice of Keystone's buffer, which is null when there are no bytes.
        // A last byte of our own keeps that from happening.
        let output = keystone.asm(format!("{text}\n.byte 0"), address);
        let mut bytes = output.map_err(refused)?.bytes;
        bytes.pop();
        Ok(bytes)
    }
}

/// An engine that reads `10` as ten.
///
/// Keystone leaves an engine's radix uninitialised, and reads every number as hex if the memory held
/// 16. No option resets it. So such an engine is held, which makes the next one get other memory.
fn open(arch: Arch) -> Result<Keystone, KeystoneError> {
    let mut held = Vec::new();
    loop {
        let engine = open_any(arch)?;
        if engine.asm(".byte 10".to_owned(), 0)?.bytes != [0x10] {
            return Ok(engine);
        }
        held.push(engine);
    }
}

fn open_any(arch: Arch) -> Result<Keystone, KeystoneError> {
    match arch {
        Arch::X64 => Keystone::new(keystone_engine::Arch::X86, Mode::MODE_64),
        Arch::Arm64 => Keystone::new(keystone_engine::Arch::ARM64, Mode::LITTLE_ENDIAN),
        Arch::Arm => Keystone::new(keystone_engine::Arch::ARM, Mode::THUMB),
    }
}

fn split(mut batch: &[u8]) -> Vec<&[u8]> {
    let separator = SEPARATOR.to_le_bytes();
    let mut pieces = Vec::new();
    while let Some(end) = batch.windows(8).position(|window| window == separator) {
        pieces.push(&batch[..end]);
        batch = &batch[end + 8..];
    }
    pieces.push(batch);
    pieces
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_gives_what_its_lines_give_alone() {
        let batches = [
            (Arch::X64, ["push r12", "sub rsp, 0x1000", "ret"]),
            (Arch::Arm64, ["stp x19, x20, [sp, #-16]!", "nop", "ret"]),
            (Arch::Arm, ["push {r4, lr}", "vpush {d8-d9}", "bx lr"]),
        ];
        let mut assembler = Assembler::new();
        for (arch, lines) in batches {
            let alone = lines.map(|line| assembler.assemble(arch, line, 0).unwrap());
            let batch = assembler.assemble(arch, &lines.join(SEPARATOR_LINE), 0);
            assert_eq!(split(&batch.unwrap()), alone);
            for _cold_then_cached in 0..2 {
                assert_eq!(assembler.lines(arch, &lines).unwrap(), alone);
            }
        }
    }

    #[test]
    fn numbers_are_decimal_whatever_the_heap_held() {
        for arch in Arch::ALL {
            let mut assembler = Assembler::new();
            let blocks: Vec<Vec<u32>> = (0..2000).map(|n| vec![16; 4 + n % 250]).collect();
            drop(std::hint::black_box(blocks));
            assert_eq!(assembler.assemble(arch, ".byte 12", 0), Ok(vec![12]));
        }
    }

    #[test]
    fn the_line_at_fault_is_named() {
        let mut assembler = Assembler::new();
        for (arch, bad) in [(Arch::X64, "psh rbx"), (Arch::Arm64, ".inst 0xd503201f")] {
            let error = assembler.lines(arch, &["nop", bad]).unwrap_err();
            assert_eq!(error.text, bad);
        }
        assert!(assembler.assemble(Arch::X64, "nop\0", 0).is_err());
        assert_eq!(assembler.assemble(Arch::X64, "", 0), Ok(Vec::new()));
    }
}
