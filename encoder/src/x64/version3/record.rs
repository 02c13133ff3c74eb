//! The encoder of a version 3 `UNWIND_INFO`, up to its handler or its parent.

use winunwind_model::Described;

use super::Operation;
use crate::described;

/// The most operations that a prolog or an epilog can have.
pub const MOST_OPERATIONS: usize = 31;
/// The most epilogs that a record can list.
pub const MOST_EPILOGS: usize = 7;
/// The most bytes that follow the header.
pub const LARGEST_PAYLOAD: usize = 510;

const RECORD_LARGE: u8 = 8;
const EPILOG_TO_PARENT: u8 = 1;
const EPILOG_LARGE: u8 = 2;

/// An operation, and the offset of the first byte of its instruction in its prolog or epilog.
pub type Code = (u32, Operation);

/// What a record has to say.
#[derive(Clone, Debug, Default)]
pub struct Record {
    /// The handler and chain flags, as in version 1.
    pub flags: u8,
    /// The length of the entry's code.
    pub length: u32,
    /// The offset of the first instruction after the prolog.
    pub prolog_size: u32,
    /// In the order of the prolog's instructions.
    pub codes: Vec<Code>,
    /// In the order of their addresses.
    pub epilogs: Vec<Epilog>,
    /// The choices that the format leaves open.
    pub style: Style,
}

/// One epilog. It needs at least one code.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Epilog {
    /// Its offset in the entry.
    pub start: u32,
    /// The offset of its `ret` or `jmp`, from its own start.
    pub last_instruction: u32,
    /// It goes back to the parent fragment, whose frame it leaves standing.
    pub to_parent: bool,
    /// In the order of its instructions.
    pub codes: Vec<Code>,
}

/// Ways to spell the same record. The default is LLVM's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Style {
    /// Epilogs ascend from the entry's start, and do not descend from its end.
    pub from_start: bool,
    /// Offsets have two bytes, even where one would do.
    pub wide: bool,
    /// No epilog inherits from the one before it.
    pub spelled_out: bool,
    /// Each epilog has operations of its own, even if the pool holds them already.
    pub unshared: bool,
}

/// A record's bytes, and the forms that it came to use.
#[derive(Clone, Debug, Default)]
pub struct Encoded {
    /// The header and the payload, padded to a multiple of 4 bytes.
    pub parts: Vec<Described>,
    /// The prolog's offsets have two bytes.
    pub large_prolog: bool,
    /// Some epilog's offsets have two bytes.
    pub large_epilog: bool,
    /// Some epilog inherits from the one before it.
    pub inherits: bool,
    /// Some epilog points to operations that were in the pool already.
    pub shares: bool,
}

/// What does not fit in a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unencodable {
    /// An operand does not fit the form of its operation.
    #[error("`{0}` has no encoding")]
    Operand(Operation),
    /// A prolog or an epilog has this many operations.
    #[error("a prolog has up to 31 operations and an epilog 1 to 31, not {0}")]
    Operations(usize),
    /// There are this many epilogs.
    #[error("a record lists up to 7 epilogs, not {0}")]
    Epilogs(usize),
    /// An offset, a size, or the distance to an epilog has over 16 bits.
    #[error("{0} bytes are too far for a record to describe")]
    Distance(i64),
    /// The payload has this many bytes.
    #[error("a payload has up to 510 bytes, not {0}")]
    Payload(usize),
}

fn length_of(parts: &[Described]) -> usize {
    parts.iter().map(|part| part.bytes.len()).sum()
}

fn offset_bytes(offset: u32, wide: bool) -> Result<Vec<u8>, Unencodable> {
    let offset = u16::try_from(offset).map_err(|_| Unencodable::Distance(offset.into()))?;
    Ok(offset.to_le_bytes()[..1 + usize::from(wide)].to_vec())
}

fn needs_two_bytes(size: u32, codes: &[Code]) -> bool {
    size > 0xFF || codes.iter().any(|&(offset, _)| offset > 0xFF)
}

impl Record {
    /// Lays the record out.
    pub fn encode(&self) -> Result<Encoded, Unencodable> {
        if self.codes.len() > MOST_OPERATIONS {
            return Err(Unencodable::Operations(self.codes.len()));
        }
        if self.epilogs.len() > MOST_EPILOGS {
            return Err(Unencodable::Epilogs(self.epilogs.len()));
        }
        let wide = self.style.wide || needs_two_bytes(self.prolog_size, &self.codes);
        let mut payload = Payload {
            style: self.style,
            encoded: Encoded {
                large_prolog: wide,
                ..Encoded::default()
            },
            pool: Vec::new(),
        };
        let size = offset_bytes(self.prolog_size, wide)?;
        payload.encoded.parts.extend(
            (size.get(1)).map(|&high| described([high], "the high byte of the prolog's size")),
        );
        let undone: Vec<Code> = self.codes.iter().rev().copied().collect();
        payload.add_offsets(&undone, wide)?;
        payload.pool = operation_parts(&undone)?;
        payload.add_epilogs(&self.epilogs, self.length)?;

        let Payload {
            mut encoded, pool, ..
        } = payload;
        encoded.parts.extend(pool);
        let bytes = length_of(&encoded.parts);
        let words = u8::try_from(bytes.div_ceil(2)).map_err(|_| Unencodable::Payload(bytes))?;
        let padding = vec![0; bytes.next_multiple_of(4) - bytes];
        (encoded.parts).extend((!padding.is_empty()).then(|| described(padding, "padding")));
        let flags = self.flags | if wide { RECORD_LARGE } else { 0 };
        let (prolog, operations, epilogs) = (self.prolog_size, undone.len(), self.epilogs.len());
        let counts = (operations | epilogs << 5) as u8;
        let meaning = format!(
            "version=3 flags={flags} prolog={prolog} words={words} operations={operations} \
             epilogs={epilogs}"
        );
        let header = described([3 | flags << 3, size[0], words, counts], meaning);
        encoded.parts.insert(0, header);
        Ok(encoded)
    }
}

fn operation_parts(codes: &[Code]) -> Result<Vec<Described>, Unencodable> {
    let encode = |&(_, operation): &Code| {
        let bytes = operation.bytes().ok_or(Unencodable::Operand(operation))?;
        Ok(described(bytes, operation.to_string()))
    };
    codes.iter().map(encode).collect()
}

/// The payload as it grows. The pool comes last, and so is kept apart.
struct Payload {
    style: Style,
    encoded: Encoded,
    pool: Vec<Described>,
}

impl Payload {
    fn add_offsets(&mut self, codes: &[Code], wide: bool) -> Result<(), Unencodable> {
        for &(offset, operation) in codes {
            let meaning = format!("at {offset:#x}: {operation}");
            (self.encoded.parts).push(described(offset_bytes(offset, wide)?, meaning));
        }
        Ok(())
    }

    fn add_epilogs(&mut self, epilogs: &[Epilog], length: u32) -> Result<(), Unencodable> {
        let mut listed: Vec<&Epilog> = epilogs.iter().collect();
        let mut origin = 0;
        if !self.style.from_start {
            listed.reverse();
            origin = length;
        }
        let mut previous: Option<&Epilog> = None;
        for epilog in listed {
            let distance = i64::from(epilog.start) - i64::from(origin);
            let position = i16::try_from(distance).map_err(|_| Unencodable::Distance(distance))?;
            let is_alike = |other: &Epilog| {
                (other.last_instruction, other.to_parent, &other.codes)
                    == (epilog.last_instruction, epilog.to_parent, &epilog.codes)
            };
            let inherits = !self.style.spelled_out && previous.is_some_and(is_alike);
            self.add_descriptor(epilog, position, inherits)?;
            (origin, previous) = (epilog.start, Some(epilog));
        }
        Ok(())
    }

    fn add_descriptor(
        &mut self,
        epilog: &Epilog,
        position: i16,
        inherits: bool,
    ) -> Result<(), Unencodable> {
        let (start, last, codes) = (epilog.start, epilog.last_instruction, &epilog.codes);
        if !(1..=MOST_OPERATIONS).contains(&codes.len()) {
            return Err(Unencodable::Operations(codes.len()));
        }
        let wide = self.style.wide || needs_two_bytes(last, codes);
        self.encoded.large_epilog |= wide;
        self.encoded.inherits |= inherits;
        let flags =
            (u8::from(epilog.to_parent) * EPILOG_TO_PARENT) | (u8::from(wide) * EPILOG_LARGE);
        let count = if inherits { 0 } else { codes.len() as u8 };
        let mut bytes = [&[flags | count << 3][..], &position.to_le_bytes()].concat();
        let mut meaning = format!("epilog flags={flags} start={start:#x} operations={count}");
        if inherits {
            self.encoded.parts.push(described(bytes, meaning));
            return Ok(());
        }
        let index = self.place_in_pool(codes)?;
        bytes.extend(offset_bytes(index as u32, true)?);
        bytes.extend(offset_bytes(last, wide)?);
        meaning += &format!(" index={index:#x} last={last:#x}");
        self.encoded.parts.push(described(bytes, meaning));
        self.add_offsets(codes, wide)
    }

    /// The index of the operations of `codes`. Any run of equal bytes will do, even one that starts
    /// inside another operation.
    fn place_in_pool(&mut self, codes: &[Code]) -> Result<usize, Unencodable> {
        let flatten = |parts: &[Described]| -> Vec<u8> {
            parts.iter().flat_map(|part| &part.bytes).copied().collect()
        };
        let own = operation_parts(codes)?;
        let (pool, wanted) = (flatten(&self.pool), flatten(&own));
        let found = pool.windows(wanted.len()).position(|run| run == wanted);
        match found.filter(|_| !self.style.unshared) {
            Some(index) => {
                self.encoded.shares = true;
                Ok(index)
            }
            None => {
                self.pool.extend(own);
                Ok(pool.len())
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use winunwind_model::{Register, hex};

    use super::*;

    fn bytes_of(record: &Record) -> Result<String, Unencodable> {
        let parts = record.encode()?.parts;
        let bytes: Vec<u8> = parts.into_iter().flat_map(|part| part.bytes).collect();
        Ok(hex::encode(&bytes))
    }

    fn epilog(start: u32, last_instruction: u32, codes: &[Code]) -> Epilog {
        Epilog {
            start,
            last_instruction,
            to_parent: false,
            codes: codes.to_vec(),
        }
    }

    /// The bytes are those of llvm-mc 23.1.4 for the same directives.
    #[test]
    fn a_record_matches_llvm() {
        let (push, pair) = (Operation::Push(5), Operation::push_pair(15, 14));
        let save = Operation::save(Register::Int(17), 16);
        let undone = [(0, save), (6, pair), (12, push)];
        let frame = Operation::SetFrame {
            register: 5,
            offset: 32,
        };
        let record = Record {
            length: 0x53,
            prolog_size: 0x24,
            codes: vec![
                (0, Operation::MachineFrame { error_code: true }),
                (0, push),
                (1, Operation::push_pair(30, 31)),
                (7, pair),
                (0xD, Operation::allocate(4000)),
                (0x14, frame),
                (0x19, save),
                (0x1F, Operation::save(Register::Quad(7), 32)),
            ],
            epilogs: vec![epilog(0x29, 15, &undone), epilog(0x39, 15, &undone)],
            ..Record::default()
        };
        let expected = "03 24 16 48 1f 19 14 0d 07 01 00 00 18 e6 ff 11 00 0f 00 06 0c 00 f0 ff \
                        7a 02 00 8e 02 00 00 25 02 f4 01 e0 73 f7 2c 03 01 8e 02 00 e0 73 2c 00";
        assert_eq!(bytes_of(&record).unwrap(), expected);
    }

    #[test]
    fn what_does_not_fit_is_refused() {
        let push = [(0, Operation::Push(3))];
        let with = |codes: &[Code], epilogs: Vec<Epilog>| {
            let record = Record {
                length: 0x9000,
                codes: codes.to_vec(),
                epilogs,
                ..Record::default()
            };
            bytes_of(&record).unwrap_err()
        };
        let near_end = |codes: &[Code]| epilog(0x8000, 1, codes);
        assert_eq!(with(&[push[0]; 32], vec![]), Unencodable::Operations(32));
        assert_eq!(with(&push, vec![near_end(&[])]), Unencodable::Operations(0));
        assert_eq!(
            with(&push, vec![near_end(&push); 8]),
            Unencodable::Epilogs(8)
        );
        let far = vec![epilog(0xFFF, 1, &push)];
        assert_eq!(with(&push, far), Unencodable::Distance(-0x8001));
        for wrong in [Operation::Push(32), Operation::AllocSmall(12)] {
            assert_eq!(with(&[(0, wrong)], vec![]), Unencodable::Operand(wrong));
        }
        let huge = |size| [(0, Operation::AllocHuge(size)); 31];
        let epilogs = vec![near_end(&huge(16)), near_end(&huge(24))];
        assert_eq!(with(&huge(8), epilogs), Unencodable::Payload(570));
    }
}
