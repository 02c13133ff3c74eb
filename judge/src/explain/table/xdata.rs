//! ARM64 and ARM records, and packed words as the records that they stand for.

use winunwind::{
    Arm, Arm64, Entry, Error, Image, arm, arm64,
    xdata::{Expansion, Record, UnwindData, XdataArch},
};

use super::{Described, Description};

/// A record may list 65,535 epilogs of a thousand codes each.
const MOST_EPILOGS: usize = 2048;
const MOST_EPILOG_FACTS: usize = 6;

/// The condition of an epilog that has none.
pub const ALWAYS: u8 = 14;

/// The suffix that an ARM condition gives an instruction.
pub fn condition_name(condition: u8) -> &'static str {
    let names = "eq ne cs cc mi pl vs vc hi ls ge lt gt le al nv";
    &names[3 * usize::from(condition & 15)..][..2]
}

impl Described for arm64::Code {}
impl Described for arm::Code {}

/// What a code stands for in the function.
pub(super) enum Stands {
    /// An instruction of this many bytes; none, if that is 0.
    For(u32),
    /// The end of the sequence. In an epilog, also a last instruction of this many bytes.
    Last(u32),
}

pub(super) trait Format: XdataArch<Code: Described> {
    fn stands(code: Self::Code) -> Stands;
    fn fields(word: u32) -> String;
    fn unpack(word: u32) -> Result<Expansion<Self>, Error>;
}

impl Format for Arm64 {
    fn stands(code: arm64::Code) -> Stands {
        use arm64::Code::*;
        match code {
            End => Stands::Last(4),
            EndC => Stands::Last(0),
            TrapFrame | MachineFrame | Context | EcContext | ClearUnwoundToCall | Invalid(_) => {
                Stands::For(0)
            }
            _ => Stands::For(4),
        }
    }

    fn fields(word: u32) -> String {
        let packed = arm64::Packed::new(word);
        let (reg_f, reg_i, h) = (packed.reg_f(), packed.reg_i(), u8::from(packed.h()));
        let (cr, frame) = (packed.cr(), packed.frame_size());
        format!("RegF {reg_f}, RegI {reg_i}, H {h}, CR {cr}, frame size {frame:#x}")
    }

    fn unpack(word: u32) -> Result<Expansion<Self>, Error> {
        arm64::Packed::new(word).expand()
    }
}

impl Format for Arm {
    fn stands(code: arm::Code) -> Stands {
        use arm::Code::*;
        let size = |width| if width == arm::Width::Wide { 4 } else { 2 };
        match code {
            End(width) => Stands::Last(width.map_or(0, size)),
            AddSp { width, .. } | Pop { width, .. } | Nop(width) => Stands::For(size(width)),
            MovSp(_) => Stands::For(2),
            Vpop { .. } | LoadLr(_) => Stands::For(4),
            _ => Stands::For(0),
        }
    }

    fn fields(word: u32) -> String {
        let packed = arm::Packed::new(word);
        let [h, r, l, c] = [packed.h(), packed.r(), packed.l(), packed.c()].map(u8::from);
        let (ret, reg, adjust) = (packed.ret(), packed.reg(), packed.stack_adjust());
        format!("Ret {ret}, H {h}, Reg {reg}, R {r}, L {l}, C {c}, stack adjust {adjust:#x}")
    }

    fn unpack(word: u32) -> Result<Expansion<Self>, Error> {
        Ok(arm::Packed::new(word).expand())
    }
}

pub(super) fn describe<A: Format>(
    out: &mut Description,
    image: Image<'_>,
    entry: Entry,
) -> Result<(), Error> {
    let range = format!("Entry {:#x}..{:#x}", entry.begin, entry.end);
    match UnwindData::new(entry.unwind_data)? {
        UnwindData::Packed(word) => {
            let fact = format!("{range}, packed word {word:#010x}: {}", A::fields(word));
            out.facts.push(fact);
            sequences(out, &A::unpack(word)?.record(), entry)
        }
        UnwindData::Record(rva) => {
            out.facts.push(format!("{range}, record at RVA {rva:#x}"));
            let record = Record::<A>::parse(&image, rva)?;
            sequences(out, &record, entry)?;
            out.add_handler(record.handler()?);
            Ok(())
        }
        _ => Err(Error::UnsupportedEntry {
            word: entry.unwind_data,
        }),
    }
}

fn sequences<A: Format>(
    out: &mut Description,
    record: &Record<'_, A>,
    entry: Entry,
) -> Result<(), Error> {
    let shared = record.epilogs().any(|epilog| epilog.index == 0);
    let group = if shared {
        "prolog and epilog"
    } else {
        "prolog"
    };
    let prolog = sequence(out, record, 0, group)?;
    if record.is_fragment() {
        out.facts
            .push("A fragment: its prolog lies elsewhere".into());
    } else {
        // A prolog's codes are listed in the order in which they are undone.
        let sizes = prolog
            .into_iter()
            .map_while(|(index, stands)| match stands {
                Stands::For(size) => Some((index, size)),
                Stands::Last(_) => None,
            });
        pair(
            out,
            entry.begin,
            sizes.collect::<Vec<_>>().into_iter().rev(),
        );
    }
    for (number, epilog) in record.epilogs().take(MOST_EPILOGS).enumerate() {
        if number < MOST_EPILOG_FACTS && record.rva().is_some() {
            let (start, index) = (epilog.start, epilog.index);
            let mut fact = format!("Epilog at offset {start:#x}, with codes from index {index}");
            if epilog.condition != ALWAYS {
                fact += &format!(", on the condition {}", condition_name(epilog.condition));
            }
            out.facts.push(fact);
        }
        let group = format!("epilog at {:#x}", epilog.start);
        let mut ended = false;
        let codes = sequence(out, record, epilog.index, &group)?.into_iter();
        let sizes = codes.map_while(|(index, stands)| {
            let was_ended = std::mem::replace(&mut ended, matches!(stands, Stands::Last(_)));
            let (Stands::For(size) | Stands::Last(size)) = stands;
            (!was_ended).then_some((index, size))
        });
        pair(out, entry.begin.wrapping_add_signed(epilog.start), sizes);
    }
    Ok(())
}

/// Lists the codes from byte `index` on.
fn sequence<A: Format>(
    out: &mut Description,
    record: &Record<'_, A>,
    index: usize,
    group: &str,
) -> Result<Vec<(usize, Stands)>, Error> {
    let list = |code: Result<_, Error>| {
        let code = code?;
        Ok((
            out.add(&code, record.code_bytes(), group),
            A::stands(code.code),
        ))
    };
    record.codes(index).map(list).collect()
}

/// Gives each code, with the size of its instruction, to the instructions from `rva` on.
fn pair(out: &mut Description, mut rva: u32, codes: impl Iterator<Item = (usize, u32)>) {
    for (index, size) in codes.filter(|&(_, size)| size > 0) {
        out.by_start.entry(rva).or_default().push(index);
        rva = rva.wrapping_add(size);
    }
}
