//! The codes and packed words of ARM64.

use winunwind_encoder::{
    arm64::{
        FORMAT,
        code::{self, AllocCode, Bank, FP, LR, Save, SaveCode},
        packed::{Link, ONE_SUB, Word},
    },
    xdata::{Code, Format},
};
use winunwind_model::{Arch, Register, RegisterSet};

use super::{Boundary, Codes, Expansion, Slot, Step, Undo};

const WIDTH: u8 = 4;
const LONGEST_PACKED: u32 = 2047 * 4;
/// The largest offset of a save.
const REACH: u32 = 504;

pub(super) struct Arm64;

impl Codes for Arm64 {
    fn arch(&self) -> Arch {
        Arch::Arm64
    }

    fn format(&self) -> &'static Format {
        &FORMAT
    }

    fn encode(&self, step: Step) -> Option<Code> {
        match step.undo {
            Undo::Nop => Some(code::nop()),
            Undo::Unsign => Some(code::pac_sign_lr()),
            Undo::Free(bytes) => (bytes.is_multiple_of(16)
                && bytes / 16 <= AllocCode::Large.limit())
            .then(|| AllocCode::shortest(bytes).encode(bytes)),
            Undo::SpFrom {
                register: FP,
                offset: 0,
            } => Some(code::set_fp()),
            Undo::SpFrom { register, offset } => {
                (register == FP && offset.is_multiple_of(8) && offset <= 2040)
                    .then(|| code::add_fp(offset))
            }
            Undo::Load { .. } => save_of(step.undo).map(Save::encode),
        }
    }

    fn loads(&self, slots: &[Slot], frees: u32) -> Vec<Undo> {
        let mut loads = Vec::new();
        for (index, &(offset, register)) in slots.iter().enumerate() {
            let pair = slots
                .get(index + 1)
                .and_then(|&next| pair((offset, register), next));
            loads.extend(pair.map(|pair| Undo::load(pair, offset, frees)));
            loads.push(Undo::load(register, offset, frees));
            // A pre-indexed pair whose first register need not be kept.
            if let (Register::Int(number @ 1..), 8, 1..) = (register, offset, frees) {
                loads.push(Undo::load(
                    RegisterSet::of(register) | Register::Int(number - 1),
                    0,
                    frees,
                ));
            }
        }
        loads
    }

    fn load_all(&self, slots: &[Slot]) -> Option<(Vec<Undo>, u32)> {
        let (mut undos, mut freed, mut rest) = (Vec::new(), 0, slots);
        while let Some((&(offset, register), after)) = rest.split_first() {
            if offset - freed > REACH {
                undos.push(Undo::Free((offset & !15) - freed));
                freed = offset & !15;
            }
            let pair = after
                .first()
                .and_then(|&next| pair((offset, register), next));
            let pair = pair.map(|pair| Undo::load(pair, offset - freed, 0));
            let pair = pair.filter(|&undo| save_of(undo).is_some());
            undos.push(pair.unwrap_or(Undo::load(register, offset - freed, 0)));
            rest = &after[usize::from(pair.is_some())..];
        }
        // A prolog stores the lowest pair first, so that its code runs last. That lets it free
        // the frame, and lets the others be `save_next`.
        for run in undos.split_mut(|undo| matches!(undo, Undo::Free(_))) {
            run.reverse();
        }
        Some((undos, freed))
    }

    fn packed(&self, body: &Boundary<'_>, is_fragment: bool, length: u32) -> Vec<Expansion> {
        let saved = |registers: &mut dyn Iterator<Item = Register>| {
            registers
                .take_while(|&it| body.copies_of(it).next().is_some())
                .count() as u32
        };
        let reg_i = saved(&mut (19..FP).map(Register::Int));
        let reg_f = saved(&mut (8..16).map(Register::Double)).saturating_sub(1);
        let mut expansions = Vec::new();
        for (homes, link) in [false, true]
            .into_iter()
            .flat_map(|h| Link::ALL.map(|l| (h, l)))
        {
            let word = Word {
                reg_i,
                reg_f,
                homes,
                link,
                locals: 0,
            };
            let bottom = match link.is_chained() {
                true => body.anchor(Register::Int(FP)).or(body.sp()),
                false => body.sp(),
            };
            let size = bottom.and_then(|bottom| u32::try_from(-bottom).ok());
            let locals = size.and_then(|size| size.checked_sub(word.save_size()));
            // Windows may differ on larger frames.
            let least = if link.is_chained() { 16 } else { 0 };
            let fits =
                |locals: &u32| (least..=ONE_SUB).contains(locals) && locals.is_multiple_of(16);
            let is_plain = !homes || word.homes_in_prolog();
            if let Some(locals) =
                locals.filter(|it| fits(it) && is_plain && length <= LONGEST_PACKED)
            {
                expansions.push(expand(Word { locals, ..word }, is_fragment, length));
            }
        }
        expansions
    }
}

/// The two registers, if one instruction can store them so.
fn pair((first_offset, first): Slot, (second_offset, second): Slot) -> Option<RegisterSet> {
    match (first, second, second_offset - first_offset) {
        // Both were stored whole, though only their low halves count.
        (Register::Double(a), Register::Double(b), 16) if a + 1 == b => {
            Some(RegisterSet::of(Register::Quad(a)) | Register::Quad(b))
        }
        (_, _, distance) if first < second && distance as usize == first.size(Arch::Arm64) => {
            Some(RegisterSet::of(first) | second)
        }
        _ => None,
    }
}

/// The shortest code that makes this load.
pub(in crate::fix) fn save_of(undo: Undo) -> Option<Save> {
    let Undo::Load {
        registers,
        offset,
        frees,
    } = undo
    else {
        return None;
    };
    let (bank, first) = match registers.iter().next()? {
        Register::Int(number) => (Bank::X, number),
        Register::Double(number) => (Bank::D, number),
        Register::Quad(number) => (Bank::Q, number),
        _ => return None,
    };
    let pre_indexed = frees > 0;
    let amount = if pre_indexed { frees } else { offset };
    use SaveCode::*;
    let codes = [
        FpLr,
        R19R20,
        RegPair,
        LrPair,
        Reg,
        FRegPair,
        FReg,
        AnyPair(bank),
        Any(bank),
    ];
    let saves = codes.map(|code| Save {
        code,
        first,
        offset: amount,
        pre_indexed,
    });
    saves.into_iter().find(|save| {
        let (unit, range) = save.code.offsets(pre_indexed);
        let exists = matches!(save.code, Any(_) | AnyPair(_))
            || SaveCode::ORDINARY.contains(&(save.code, pre_indexed));
        exists
            && !(pre_indexed && offset > 0)
            && save.registers() == registers
            && amount.is_multiple_of(unit)
            && range.contains(&(amount / unit))
            && save.code.firsts().contains(&first)
    })
}

/// Whether `save_next` can stand for `undo`, which runs just before `anchor`. It is kept to the
/// integer registers, since Windows 10 gets it wrong for the others.
pub(super) fn is_next_pair(undo: Undo, anchor: Undo) -> bool {
    let (Some(own), Some(anchor)) = (save_of(undo), save_of(anchor)) else {
        return false;
    };
    let anchor_offset = if anchor.pre_indexed { 0 } else { anchor.offset };
    matches!(anchor.code, SaveCode::RegPair | SaveCode::R19R20)
        && own == Save::at(SaveCode::RegPair, anchor.first + 2, anchor_offset + 16)
}

fn expand(word: Word, is_fragment: bool, length: u32) -> Expansion {
    // In the order of the instructions, each with whether the epilog undoes it.
    let mut undos = Vec::new();
    undos.extend((word.link == Link::Signed).then_some((Undo::Unsign, true)));
    for save in word.saves() {
        let mut frees = if save.offset == 0 {
            word.save_size()
        } else {
            0
        };
        if frees > 0 && save.code == SaveCode::LrPair {
            undos.push((Undo::Free(std::mem::take(&mut frees)), true));
        }
        undos.push((Undo::load(save.registers(), save.offset, frees), true));
    }
    undos.extend([(Undo::Nop, false); 4].into_iter().filter(|_| word.homes));
    let chain = RegisterSet::of(Register::Int(FP)) | Register::Int(LR);
    let is_pushed = word.link.is_chained() && word.locals <= 512;
    undos.extend((!is_pushed && word.locals > 0).then_some((Undo::Free(word.locals), true)));
    if word.link.is_chained() {
        undos.push((
            Undo::load(chain, 0, if is_pushed { word.locals } else { 0 }),
            true,
        ));
        undos.push((
            Undo::SpFrom {
                register: FP,
                offset: 0,
            },
            false,
        ));
    }
    undos.reverse();
    let epilog = undos
        .iter()
        .chain([&(Undo::Nop, true)])
        .filter(|it| it.1 && !is_fragment);
    Expansion {
        word: word.encode() | length | if is_fragment { 2 } else { 1 },
        prolog: undos.iter().map(|(undo, _)| undo.step(WIDTH)).collect(),
        epilog: epilog.map(|(undo, _)| undo.step(WIDTH)).collect(),
    }
}
