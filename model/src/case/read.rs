//! From the keys of a case file to a subject.

use toml::Spanned;

use super::{
    Assemble, FORMAT,
    code::Code,
    schema::{CaseKeys, FunctionKeys, InputKeys, Parts, PathKeys},
};
use crate::{
    Arch, Contract, Data, Function, Input, Interrupt, Path, Pointer, Register, RegisterSet, Role,
    Subject, Unwind, Value,
    text::{TextError, from_toml},
    validate::{FIRST_RVA, size_of_parts},
};

/// A branch to another function can grow, and move that function. This settles in two or three.
const PLACEMENT_PASSES: usize = 8;

/// Reads and validates a case. `assembler` is called only for lines that have no bytes.
pub fn parse(text: &str, assembler: &mut dyn Assemble) -> Result<Subject, TextError> {
    let keys: CaseKeys = from_toml(text, FORMAT, "case")?;
    let reader = Reader {
        text,
        line_ends: text.match_indices('\n').map(|(at, _)| at).collect(),
        arch: keys.arch,
        has_paths: !keys.path.is_empty(),
    };
    let mut subject = Subject::new(keys.arch);
    (subject.title, subject.origin) = (keys.title, keys.origin);
    (subject.seed, subject.strict) = (keys.seed, keys.strict);
    subject.vector_length = keys.vector_length.unwrap_or(subject.vector_length);
    subject.expected = keys.expect;
    subject.data.extend(keys.data.into_iter().map(|data| Data {
        image: data.image,
        rva: data.rva,
        parts: data.hex.0,
    }));
    subject
        .pointers
        .extend(keys.pointer.into_iter().map(|slot| Pointer {
            image: slot.image,
            rva: slot.rva,
            target: slot.target.into(),
        }));

    let mut drafts = Vec::new();
    for (index, keys) in keys.function.into_iter().enumerate() {
        let (function, draft) = reader.function(index, keys)?;
        subject.functions.push(function);
        drafts.push(draft);
    }
    place_code(&mut subject.functions, &drafts, &reader, assembler)?;
    place_records(&mut subject, &drafts)?;
    for path in keys.path {
        subject.paths.push(reader.path(path, &subject.functions)?);
    }
    subject.validate().map_err(TextError::new)?;
    Ok(subject)
}

pub(super) struct Reader<'a> {
    text: &'a str,
    line_ends: Vec<usize>,
    pub(super) arch: Arch,
    pub(super) has_paths: bool,
}

/// What a function still needs once all of them are known.
struct Draft {
    line: usize,
    code: Code,
    rva: Option<u32>,
    length: Option<u32>,
    has_unwind_key: bool,
    unwind_rva: Option<u32>,
}

impl Reader<'_> {
    pub(super) fn line_of<T>(&self, value: &Spanned<T>) -> usize {
        1 + self
            .line_ends
            .partition_point(|&end| end < value.span().start)
    }

    /// TOML drops a line break that directly follows the opening quotes.
    pub(super) fn first_line_of_string(&self, value: &Spanned<String>) -> usize {
        let source = self.text.get(value.span()).unwrap_or_default();
        let opens_a_block = source.starts_with("\"\"\"\n") || source.starts_with("'''\n");
        self.line_of(value) + usize::from(opens_a_block)
    }

    pub(super) fn registers(
        &self,
        names: Option<Spanned<String>>,
    ) -> Result<RegisterSet, TextError> {
        names.map_or(Ok(RegisterSet::EMPTY), |names| {
            RegisterSet::parse(self.arch, names.get_ref())
                .map_err(|error| TextError::at(self.line_of(&names), error))
        })
    }

    fn function(
        &self,
        index: usize,
        keys: Spanned<FunctionKeys>,
    ) -> Result<(Function, Draft), TextError> {
        let line = self.line_of(&keys);
        let mut keys = keys.into_inner();
        let code = Code::take(&mut keys, line, self)?;
        if keys.unwind_word.is_none() && !keys.unwind_means.is_empty() {
            let message = "`unwind_means` explains `unwind_word`, and there is none";
            return Err(TextError::at(line, message));
        }
        let unwind = match (keys.unwind, keys.unwind_word) {
            (None, None) => Unwind::None,
            (Some(Parts(parts)), None) if size_of_parts(&parts) == 0 => {
                let message = "`unwind` is empty; leave it out for a function with no table entry";
                return Err(TextError::at(line, message));
            }
            (Some(Parts(parts)), None) => Unwind::Record { rva: 0, parts },
            (None, Some(value)) => Unwind::Word {
                value,
                meaning: keys.unwind_means,
            },
            (Some(_), Some(_)) => {
                return Err(TextError::at(
                    line,
                    "give `unwind` or `unwind_word`, not both",
                ));
            }
        };
        let draft = Draft {
            line,
            code,
            rva: keys.rva,
            length: keys.length,
            has_unwind_key: unwind != Unwind::None,
            unwind_rva: keys.unwind_rva,
        };
        let name = keys.name.unwrap_or_else(|| match index {
            0 => "subject".to_owned(),
            _ => format!("function{}", index + 1),
        });
        let function = Function {
            image: keys.image,
            entry_length: keys.entry_length,
            role: keys.role,
            unwind,
            contract: Contract {
                frame: keys.contract.frame,
                helper: keys.contract.helper,
                moves_sp: keys.contract.moves_sp,
                pops: keys.contract.pops,
                changes: self.registers(keys.contract.changes)?,
                also_keeps: self.registers(keys.contract.also_keeps)?,
                noreturn: keys.contract.noreturn,
                no_home_area: keys.contract.no_home_area,
                manages: self.registers(keys.contract.manages)?,
            },
            handler: keys.handler,
            establisher: keys.establisher,
            layouts: keys.layouts,
            body_codes: keys.body_codes,
            ..Function::new(name, keys.rva.unwrap_or(FIRST_RVA))
        };
        Ok((function, draft))
    }

    fn path(&self, keys: PathKeys, functions: &[Function]) -> Result<Path, TextError> {
        let first = functions.iter().find(|it| it.role == Role::Function);
        let first = first.map(|function| function.name.to_string());
        let entry = keys.entry.or(first).unwrap_or_default();
        let mut path = Path::new(entry.clone());
        for input in keys.inputs {
            path.inputs.push(self.input(input, &entry)?);
        }
        path.interrupts
            .extend(keys.interrupts.into_iter().map(|keys| Interrupt {
                function: keys.function.unwrap_or_else(|| entry.clone()).into(),
                offset: keys.offset,
                handler: keys.handler.into(),
            }));
        Ok(path)
    }

    fn input(&self, keys: InputKeys, entry: &str) -> Result<Input, TextError> {
        let line = self.line_of(&keys.register);
        let register = Register::parse(self.arch, keys.register.get_ref());
        Ok(Input {
            function: keys.function.unwrap_or_else(|| entry.to_owned()).into(),
            offset: keys.offset,
            register: register.map_err(|error| TextError::at(line, error))?,
            value: match (keys.value, keys.address_of) {
                (Some(number), None) => Value::Number(number.cast_unsigned()),
                (None, Some(name)) => Value::AddressOf(name.into()),
                _ => {
                    return Err(TextError::at(
                        line,
                        "an input needs `value` or `address_of`",
                    ));
                }
            },
        })
    }
}

/// Gives each function its code, and an RVA after the one before it if it has none.
fn place_code(
    functions: &mut [Function],
    drafts: &[Draft],
    reader: &Reader<'_>,
    assembler: &mut dyn Assemble,
) -> Result<(), TextError> {
    let assembles = drafts.iter().any(|draft| draft.code.needs_assembler());
    for _ in 0..PLACEMENT_PASSES {
        let names = addresses_by_image(functions);
        let mut ends = [FIRST_RVA; 256];
        let mut moved = false;
        for (function, draft) in functions.iter_mut().zip(drafts) {
            let image = usize::from(function.image);
            let alignment = if function.role == Role::Fragment {
                1
            } else {
                16
            };
            let next = ends[image].checked_next_multiple_of(alignment);
            let rva = draft.rva.or(next).unwrap_or(u32::MAX);
            moved |= std::mem::replace(&mut function.rva, rva) != rva;
            let (code, record) = draft.code.place(reader, (rva, &names[image]), assembler)?;
            let end = code
                .last()
                .map(|last| last.offset.saturating_add(last.bytes.len() as u32));
            function.length = draft.length.or(end).unwrap_or(0);
            function.code = code;
            ends[image] = rva.saturating_add(function.length);
            if let Some(parts) = record {
                if draft.has_unwind_key {
                    let message = "the pseudo-operations describe the prolog; leave `unwind` out";
                    return Err(TextError::at(draft.line, message));
                }
                function.unwind = Unwind::Record { rva: 0, parts };
            }
        }
        if !(moved && assembles) {
            return Ok(());
        }
    }
    Err(TextError::new(
        "the functions do not settle; give each an `rva`",
    ))
}

fn addresses_by_image(functions: &[Function]) -> Vec<Vec<(String, u32)>> {
    let mut images = vec![Vec::new(); 256];
    for function in functions {
        images[usize::from(function.image)].push((function.name.to_string(), function.rva));
    }
    images
}

/// Puts each record where its function says, or else after everything in its image.
fn place_records(subject: &mut Subject, drafts: &[Draft]) -> Result<(), TextError> {
    for (function, draft) in subject.functions.iter_mut().zip(drafts) {
        match (&mut function.unwind, draft.unwind_rva) {
            (Unwind::Record { rva, .. }, Some(given)) => *rva = given,
            (_, Some(_)) => {
                let message = "`unwind_rva` places a record, and this function has none";
                return Err(TextError::at(draft.line, message));
            }
            (_, None) => {}
        }
    }
    let ends = (0..Subject::MAX_IMAGES).map(|image| subject.image_end(image));
    let mut ends: Vec<u32> = ends.collect();
    for (function, draft) in subject.functions.iter_mut().zip(drafts) {
        if let (Unwind::Record { rva, parts }, None) = (&mut function.unwind, draft.unwind_rva)
            && let Some(end) = ends.get_mut(usize::from(function.image))
        {
            *rva = end.saturating_add(3) & !3;
            *end = rva.saturating_add(size_of_parts(parts) as u32);
        }
    }
    Ok(())
}
