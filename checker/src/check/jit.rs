//! The check for code that exists only in memory.

use std::ops::Range;

use winunwind_model::{
    Arch, Data, Described, Function, Instruction, InvalidSubject, Label, Subject, Unwind,
};
use winunwind_reports::Report;

use super::{Frontend, Settings, check_subject};

const CODE_RVA: u32 = 0x1000;

/// What a JIT has compiled: code, unwind data, and where each function's share of them lies.
///
/// ```
/// use winunwind_checker::{Arch, Jit, JitUnwind};
///
/// // push rbx; xor ebx, ebx; pop rbx; ret
/// let code = [0x53, 0x31, 0xdb, 0x5b, 0xc3];
/// // The record says that the push saved rsi.
/// let unwind = [0x01, 0x01, 0x01, 0x00, 0x01, 0x60, 0x00, 0x00];
/// let report = Jit::new(Arch::X64, &code, &unwind)
///     .function("zero", 0..5, JitUnwind::Record(0))
///     .check()?;
/// assert_eq!(report.exit_status(), 1);
/// assert_eq!(report.findings[0].offset, 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct Jit<'a> {
    arch: Arch,
    code: &'a [u8],
    unwind: &'a [u8],
    functions: Vec<(String, Range<u32>, JitUnwind)>,
    at_calls_only: bool,
}

/// The table entry of a JIT's function.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum JitUnwind {
    /// It has none, and so claims to be a leaf.
    None,
    /// Its record lies at this offset in the unwind bytes, a multiple of 4.
    Record(u32),
    /// ARM64 and ARM: its entry holds this packed word.
    Packed(u32),
}

impl<'a> Jit<'a> {
    /// The code and the unwind records of any number of functions, with relocations applied.
    ///
    /// Where a record holds an RVA, as a chained one does, the code starts at RVA 0x1000 and the
    /// unwind bytes at the next multiple of 4 after it.
    pub fn new(arch: Arch, code: &'a [u8], unwind: &'a [u8]) -> Self {
        Self {
            arch,
            code,
            unwind,
            functions: Vec::new(),
            at_calls_only: false,
        }
    }

    /// Adds the function at these offsets in the code.
    #[must_use]
    pub fn function(
        mut self,
        name: impl Into<String>,
        code: Range<u32>,
        unwind: JitUnwind,
    ) -> Self {
        self.functions.push((name.into(), code, unwind));
        self
    }

    /// Judges only the places that calls return to. That is enough for thrown exceptions, but not
    /// for hardware faults or for sampling.
    #[must_use]
    pub fn at_calls_only(mut self) -> Self {
        self.at_calls_only = true;
        self
    }

    /// Holds each function's unwind data against its code, at every instruction.
    ///
    /// # Errors
    /// If there is no function, two overlap or share a name, or one lies outside the code.
    pub fn check(&self) -> Result<Report, InvalidSubject> {
        let subject = self.subject()?;
        subject.validate()?;
        let mut settings = Settings {
            makes_cases: true,
            ..Settings::new(Frontend::standalone())
        };
        settings.focus.at_calls_only = self.at_calls_only;
        Ok(check_subject("jit", &subject, settings))
    }

    fn subject(&self) -> Result<Subject, InvalidSubject> {
        let end = CODE_RVA as usize + self.code.len();
        let unwind_rva = u32::try_from(end.next_multiple_of(4)).unwrap_or(u32::MAX);
        let mut functions: Vec<_> = self.functions.iter().collect();
        functions.sort_by_key(|(_, code, _)| code.start);

        let mut subject = Subject::new(self.arch);
        let mut placed = 0;
        for (name, code, unwind) in functions {
            let span = code.start as usize..code.end as usize;
            let bytes = self.code.get(span.clone()).ok_or_else(|| {
                InvalidSubject::new(format!("{name} lies at {code:#x?}, outside the code"))
            })?;
            let mut function = Function::new(name.clone(), CODE_RVA.saturating_add(code.start));
            function.length = bytes.len() as u32;
            function.code = vec![Instruction::new(
                0,
                bytes.to_vec(),
                String::new(),
                Label::default(),
            )];
            function.unwind = self.entry_of(name, *unwind, unwind_rva)?;
            subject.functions.push(function);
            // Constants and jump tables may lie between the functions.
            subject.data.extend(self.code_as_data(placed..span.start));
            placed = span.end;
        }
        subject
            .data
            .extend(self.code_as_data(placed..self.code.len()));
        subject.data.extend(data(unwind_rva, self.unwind));
        Ok(subject)
    }

    fn entry_of(
        &self,
        name: &str,
        unwind: JitUnwind,
        unwind_rva: u32,
    ) -> Result<Unwind, InvalidSubject> {
        let value = match unwind {
            JitUnwind::None => return Ok(Unwind::None),
            JitUnwind::Packed(word) if self.arch != Arch::X64 && word & 3 != 0 => word,
            JitUnwind::Record(at) if at.is_multiple_of(4) && (at as usize) < self.unwind.len() => {
                unwind_rva.saturating_add(at)
            }
            JitUnwind::Packed(word) => {
                let arch = self.arch;
                return Err(InvalidSubject::new(format!(
                    "{name}: {word:#x} is no packed word of {arch}"
                )));
            }
            JitUnwind::Record(at) => {
                let message =
                    format!("{name}: {at:#x} is no multiple of 4 within the unwind bytes");
                return Err(InvalidSubject::new(message));
            }
        };
        let meaning = String::new();
        Ok(Unwind::Word { value, meaning })
    }

    fn code_as_data(&self, span: Range<usize>) -> Option<Data> {
        data(
            CODE_RVA.saturating_add(span.start as u32),
            self.code.get(span)?,
        )
    }
}

fn data(rva: u32, bytes: &[u8]) -> Option<Data> {
    let part = Described {
        bytes: bytes.to_vec(),
        ..Described::default()
    };
    (!bytes.is_empty()).then(|| Data::new(0, rva, vec![part]))
}
