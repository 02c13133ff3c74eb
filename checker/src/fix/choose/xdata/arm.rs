//! The codes and packed words of ARM (Thumb-2).

use winunwind_encoder::{
    arm::{
        FORMAT,
        code::{self, AllocCode, LR, PopCode},
        packed::{FOLDED, NO_EPILOG, Ret, Word},
    },
    xdata::{Code, Format},
};
use winunwind_model::{Arch, Register, RegisterSet};

use super::{Boundary, Codes, Expansion, Slot, Step, Undo};

const LONGEST_PACKED: u32 = 2047 * 2;
const LR_BIT: u32 = 1 << LR;
/// r0 to r3 and r12, which a pop may name just to move SP.
const VOLATILE: u32 = 0x100F;

pub(super) struct Arm;

/// What a load is, as an instruction.
pub(in crate::fix) enum Pop {
    Integers(u32),
    Doubles {
        first: u8,
        last: u8,
    },
    /// `ldr lr, [sp], #bytes`.
    Link(u32),
}

impl Pop {
    pub fn of(step: Step) -> Option<Self> {
        let Undo::Load {
            registers,
            offset: 0,
            frees,
        } = step.undo
        else {
            return None;
        };
        let (first, last) = (registers.iter().next()?, registers.iter().last()?);
        let mask = mask_of(registers);
        match (first, last) {
            (Register::Int(_), Register::Int(_)) if frees == 4 * mask.count_ones() => {
                Some(Self::Integers(mask))
            }
            (Register::Int(LR), Register::Int(LR)) => {
                (frees.is_multiple_of(4) && frees <= 60).then_some(Self::Link(frees))
            }
            (Register::Double(first), Register::Double(last)) => {
                let count = registers.iter().count() as u32;
                let is_run = u32::from(last - first) + 1 == count && first / 16 == last / 16;
                (is_run && frees == 8 * count).then_some(Self::Doubles { first, last })
            }
            _ => None,
        }
    }
}

fn mask_of(registers: RegisterSet) -> u32 {
    registers.iter().fold(0, |mask, register| match register {
        Register::Int(number) => mask | 1 << number,
        _ => mask,
    })
}

fn pop(mask: u32) -> Undo {
    Undo::load(
        RegisterSet::from_masks(mask, 0, 0),
        0,
        4 * mask.count_ones(),
    )
}

impl Codes for Arm {
    fn arch(&self) -> Arch {
        Arch::Arm
    }

    fn format(&self) -> &'static Format {
        &FORMAT
    }

    fn encode(&self, step: Step) -> Option<Code> {
        let wide = step.width == 4;
        match step.undo {
            Undo::Nop => Some(code::nop(wide)),
            Undo::Unsign => None,
            Undo::Free(bytes) => {
                let fits = |it: &AllocCode| it.is_wide() == wide && bytes / 4 <= it.limit();
                let code = AllocCode::ALL.into_iter().find(fits)?;
                bytes.is_multiple_of(4).then(|| code.encode(bytes))
            }
            Undo::SpFrom { register, offset } => {
                (offset == 0 && !wide).then(|| code::save_sp(register))
            }
            Undo::Load { .. } => match Pop::of(step)? {
                Pop::Integers(mask) => {
                    let fits = |it: &PopCode| it.is_wide() == wide && it.holds(mask);
                    Some(PopCode::ALL.into_iter().find(fits)?.encode(mask))
                }
                Pop::Doubles { first: 8, last } => wide.then(|| code::save_d8_range(last)),
                Pop::Doubles { first, last } => wide.then(|| code::save_fregs(first, last)),
                Pop::Link(bytes) => wide.then(|| code::save_lr(bytes)),
            },
        }
    }

    fn loads(&self, slots: &[Slot], frees: u32) -> Vec<Undo> {
        let slots = &slots[..slots.partition_point(|&(offset, _)| offset < frees)];
        let Some(&(offset, first)) = slots.first() else {
            return Vec::new();
        };
        if let Register::Double(number) = first {
            let Some(lowest) = u32::from(number).checked_sub(offset / 8) else {
                return Vec::new();
            };
            let run = (lowest..32)
                .take(frees as usize / 8)
                .map(|it| Register::Double(it as u8));
            return vec![Undo::load(run.collect::<RegisterSet>(), 0, frees)];
        }
        // Each word that holds nothing of the caller's goes to a register that need not be kept.
        let (mut mask, mut rest) = (0_u32, slots);
        for offset in (0..frees.min(64)).step_by(4).rev() {
            let below = mask.trailing_zeros().min(15);
            match rest.split_last() {
                Some((&(at, Register::Int(number)), before)) if at == offset => {
                    (mask, rest) = (mask | 1 << number, before);
                }
                _ => {
                    let spare = (VOLATILE & ((1 << below) - 1)).checked_ilog2();
                    let floor = rest.last().map_or(0, |&(_, it)| mask_of(it.into()));
                    let low = (VOLATILE & 0xF & ((1 << below) - 1)).checked_ilog2();
                    let spare = low.filter(|&it| 1 << it > floor).or(spare);
                    mask |= spare.map_or(0, |number| 1 << number);
                }
            }
        }
        let popped = RegisterSet::from_masks(mask, 0, 0);
        vec![
            Undo::load(popped, 0, frees),
            Undo::load(first, offset, frees),
        ]
    }

    fn load_all(&self, slots: &[Slot]) -> Option<(Vec<Undo>, u32)> {
        let is_same_pop = |&(a_offset, a): &Slot, &(b_offset, b): &Slot| match (a, b) {
            (Register::Int(a), Register::Int(b)) => a < b && a_offset + 4 == b_offset,
            (Register::Double(a), Register::Double(b)) => a + 1 == b && a_offset + 8 == b_offset,
            _ => false,
        };
        let (mut undos, mut freed) = (Vec::new(), 0);
        for run in slots.chunk_by(is_same_pop) {
            let gap = run[0].0.checked_sub(freed)?;
            let size = (run.len() * run[0].1.size(Arch::Arm)) as u32;
            undos.extend((gap > 0).then_some(Undo::Free(gap)));
            undos.push(Undo::load(
                run.iter().map(|it| it.1).collect::<RegisterSet>(),
                0,
                size,
            ));
            freed += gap + size;
        }
        Some((undos, freed))
    }

    fn packed(&self, body: &Boundary<'_>, is_fragment: bool, length: u32) -> Vec<Expansion> {
        let size = body.sp().and_then(|sp| u32::try_from(-sp).ok());
        let Some(size) = size.filter(|_| length <= LONGEST_PACKED) else {
            return Vec::new();
        };
        let is_saved = |register| body.copies_of(register).next().is_some();
        let ints = (4..12)
            .take_while(|&it| is_saved(Register::Int(it)))
            .count() as u32;
        let doubles = (8..15)
            .take_while(|&it| is_saved(Register::Double(it)))
            .count() as u32;
        let link = is_saved(Register::Pc);
        let mut words = Vec::new();
        for (homes, chained) in [(false, false), (false, true), (true, false), (true, true)] {
            let ints = ints.min(8 - u32::from(chained));
            let reg = if ints > 0 {
                ints - 1
            } else {
                (doubles + 7) % 8
            };
            let word = Word {
                ret: Ret::Pop,
                homes,
                reg,
                floats: ints == 0,
                link,
                chained,
                adjust: 0,
            };
            let saved = 4 * u32::from(homes) + word.mask(false).count_ones();
            let saved = saved + if ints == 0 { 2 * doubles } else { 0 };
            let Some(locals) = (size / 4).checked_sub(saved).filter(|&it| it < FOLDED) else {
                continue;
            };
            words.push(Word {
                adjust: locals,
                ..word
            });
            // Windows may differ on a folded adjustment beside d registers.
            let folds = (1..=4).contains(&locals) && !word.saves_doubles();
            let folded = [0, 4, 8].into_iter().filter(|_| folds);
            words.extend(folded.map(|sides| Word {
                adjust: FOLDED + sides + locals - 1,
                ..word
            }));
        }
        let endings = [
            Some(Ret::Pop),
            Some(Ret::Branch),
            Some(Ret::WideBranch),
            None,
        ];
        let all = words
            .into_iter()
            .flat_map(|word| endings.map(|ret| (word, ret)));
        all.filter_map(|(word, ret)| expand(word, ret, is_fragment, length))
            .collect()
    }
}

/// `None` if there is no such word, or Windows may differ on it.
fn expand(word: Word, ret: Option<Ret>, is_fragment: bool, length: u32) -> Option<Expansion> {
    let word = Word {
        ret: ret.unwrap_or(Ret::Branch),
        ..word
    };
    let bytes = 4 * word.adjustment_words();
    let free = (bytes > 0).then(|| Undo::Free(bytes).step(if bytes <= 508 { 2 } else { 4 }));
    let doubles = word.saves_doubles().then(|| {
        let registers = RegisterSet::from_masks(0, (0x200 << word.reg) - 0x100, 0);
        Undo::load(registers, 0, 8 * (word.reg + 1)).step(4)
    });
    let ints = |mask: u32, narrow: u32| {
        (mask != 0).then(|| pop(mask).step(if mask & !narrow == 0 { 2 } else { 4 }))
    };
    let homes = word.homes.then_some(Undo::Free(16).step(2));

    let chain_width = if word.floats && !word.prolog_folds() {
        2
    } else {
        4
    };
    let prolog = [
        free.filter(|_| !word.prolog_folds()),
        doubles,
        word.chained.then_some(Undo::Nop.step(chain_width)),
        ints(word.mask(word.prolog_folds()), 0xFF | LR_BIT),
        homes,
    ];
    let mask = word.mask(word.epilog_folds());
    let mut epilog: Vec<Step> = free
        .filter(|_| !word.epilog_folds())
        .into_iter()
        .chain(doubles)
        .collect();
    let misses_lr = word.link && !epilog.is_empty();
    let rest = match ret {
        None => [None; 3],
        Some(Ret::Pop) if word.homes => [
            ints(mask & !LR_BIT, 0xFF),
            Some(Undo::load(Register::Int(LR), 0, 20).step(4)),
            None,
        ],
        Some(Ret::Pop) => [ints(mask, 0xFF | LR_BIT), None, None],
        Some(_) if misses_lr => return None,
        Some(ret) => [ints(mask, 0xFF), homes, Some(Undo::Nop.step(2 * ret as u8))],
    };
    epilog.extend(rest.into_iter().flatten());
    epilog.retain(|_| ret.is_some());
    let flag = if is_fragment { 2 } else { 1 };
    word.flaw(ret.is_some()).is_none().then(|| Expansion {
        word: word.encode() | ret.map_or(NO_EPILOG, |_| 0) | (length / 2) << 2 | flag,
        prolog: prolog.into_iter().flatten().collect(),
        epilog,
    })
}
