//! The longest ARM64 or ARM entry from a boundary on.
//!
//! On both, a code stands for one instruction. The codes of a prolog are found by going forward
//! while one more code unwinds the next boundary, and those of an epilog by going back from its
//! last instruction in the same way.

pub(in crate::fix) mod arm;
pub(in crate::fix) mod arm64;
mod description;
mod restate;
mod sequence;
mod step;

use winunwind_encoder::xdata::{ALWAYS, Code, Format};
use winunwind_model::Arch;

use super::{Boundary, Fit, boundary::first_real_call, range_of};
use crate::fix::entry::{NewEntry, Unwinding};
pub(in crate::fix) use description::{Description, Epilog};
use sequence::Sequencer;
use step::{Slot, unwinds};
pub(in crate::fix) use step::{Step, Undo};

/// The most bytes of codes in one record, so that each epilog's index fits its scope.
const MOST_CODE_BYTES: usize = 250;
const MOST_EPILOGS: usize = 0xFFFF;

/// Where the two architectures differ.
trait Codes {
    fn arch(&self) -> Arch;

    fn format(&self) -> &'static Format;

    /// The shortest code for `step`, if there is one.
    fn encode(&self, step: Step) -> Option<Code>;

    /// Ways for one instruction to load some of `slots` and free `frees` bytes. Not all of them
    /// need have a code.
    fn loads(&self, slots: &[Slot], frees: u32) -> Vec<Undo>;

    /// Codes that load all of `slots`, and how many bytes they free on the way.
    fn load_all(&self, slots: &[Slot]) -> Option<(Vec<Undo>, u32)>;

    /// The packed words that might describe an entry of `length` bytes with this body.
    fn packed(&self, body: &Boundary<'_>, is_fragment: bool, length: u32) -> Vec<Expansion>;
}

/// A packed word beside the codes that it stands for, each list in the order in which they run.
struct Expansion {
    word: u32,
    prolog: Vec<Step>,
    /// With a nop for a last instruction that has no code of its own.
    epilog: Vec<Step>,
}

fn codes_of(arch: Arch) -> &'static dyn Codes {
    match arch {
        Arch::Arm64 => &arm64::Arm64,
        _ => &arm::Arm,
    }
}

/// `None` if no entry can describe the first of `boundaries`.
pub(super) fn fit(arch: Arch, boundaries: &[Boundary<'_>], has_handler: bool) -> Option<Fit> {
    let codes = codes_of(arch);
    let longest = winunwind_encoder::xdata::LONGEST * codes.format().unit;
    let start = boundaries[0].rva;
    let boundaries = &boundaries[..boundaries.partition_point(|it| it.end() - start <= longest)];
    let fitter = Fitter {
        codes,
        boundaries,
        has_handler,
    };
    let sequencer = Sequencer { codes, boundaries };
    let last_code = match has_handler {
        true => first_real_call(boundaries),
        false => boundaries.len(),
    };
    let mut best: Option<(Rank, Fit)> = None;
    for inherited in restate::frames(codes, &boundaries[0]) {
        let mut prologs = Vec::new();
        for uses_frame_register in [true, false] {
            // An ARM fragment cannot have a prolog of its own.
            let most = if arch == Arch::Arm && !inherited.is_empty() {
                0
            } else {
                last_code
            };
            let prolog = sequencer.prolog(&inherited, uses_frame_register, most);
            let ends = (0..=prolog.len()).rev();
            for end in ends.filter(|&end| end == 0 || prolog[end - 1].undo != Undo::Nop) {
                if !prologs
                    .iter()
                    .any(|known: &Vec<Step>| known[..] == prolog[..end])
                {
                    prologs.push(prolog[..end].to_vec());
                }
            }
        }
        for prolog in prologs {
            let Some((rank, fit)) = fitter.complete(prolog, inherited.clone()) else {
                continue;
            };
            if best.as_ref().is_none_or(|(best, _)| rank > *best) {
                best = Some((rank, fit));
            }
        }
    }
    best.map(|(_, fit)| fit)
}

/// The index of the next boundary that needs an entry, and then the entry's size: more is better.
type Rank = (usize, std::cmp::Reverse<usize>);

struct Fitter<'a> {
    codes: &'a dyn Codes,
    boundaries: &'a [Boundary<'a>],
    has_handler: bool,
}

impl Fitter<'_> {
    /// The entry that starts so, and goes on as far as its body and epilogs can be described.
    fn complete(&self, prolog: Vec<Step>, inherited: Vec<Step>) -> Option<(Rank, Fit)> {
        let Self {
            codes, boundaries, ..
        } = *self;
        let (arch, first_body) = (codes.arch(), prolog.len());
        let mut description = Description {
            prolog,
            inherited,
            epilogs: Vec::new(),
            packed: None,
        };
        let mut count = self.add_epilogs(&mut description);
        // An early exit at the end needs no entry.
        while let Some(last) = description.epilogs.last().filter(|_| !self.has_handler) {
            let is_at_end = last.rva == boundaries[count - last.steps.len()].rva;
            if !is_at_end
                || last.condition != ALWAYS
                || last.steps.iter().any(|step| step.undo != Undo::Nop)
            {
                break;
            }
            count -= last.steps.len();
            description.epilogs.pop();
        }
        let range = range_of(boundaries, Some(count).filter(|&count| count > 0)?);
        let mut size = description.size(arch, &range)?;
        if !self.has_handler {
            let body = &boundaries[first_body.min(count - 1)];
            let is_fragment = !description.inherited.is_empty();
            let expansions = codes.packed(body, is_fragment, range.end - range.start);
            let is_exact = |it: &&Expansion| self.is_exact(it, is_fragment, count);
            description.packed = expansions.iter().find(is_exact).map(|it| it.word);
            size = description.packed.map_or(size, |_| 0);
        }
        let spared = boundaries[count..]
            .iter()
            .take_while(|it| it.is_frameless && !self.has_handler);
        let rank = (count + spared.count(), std::cmp::Reverse(size));
        let entry = NewEntry {
            range,
            unwinding: Unwinding::Xdata(description),
        };
        Some((rank, Fit { count, entry }))
    }

    /// Gives how many boundaries the description is then right for.
    fn add_epilogs(&self, description: &mut Description) -> usize {
        let Self {
            codes, boundaries, ..
        } = *self;
        let sequencer = Sequencer { codes, boundaries };
        let body: Vec<Step> = description.body().copied().collect();
        let bytes_of = |steps: &[Step]| -> usize {
            let encoded = steps.iter().filter_map(|&step| codes.encode(step));
            encoded.map(|code| code.bytes().len()).sum::<usize>() + 1
        };
        let mut code_bytes = bytes_of(&body);
        let mut index = description.prolog.len();
        let mut body_start = index;
        while let Some(boundary) = boundaries.get(index) {
            let mut cases = boundary.by_condition.iter().map(|(_, case)| case);
            let is_body = |at| unwinds(codes.arch(), &body, at);
            if is_body(boundary) || cases.len() > 0 && cases.all(is_body) {
                index += 1;
                continue;
            }
            let plain = sequencer
                .epilog(body_start, index)
                .map(|(first, steps)| (first, steps, ALWAYS));
            let Some((first, steps, condition)) = plain.or_else(|| {
                let (steps, condition) = sequencer.conditional_epilog(&body, index)?;
                Some((index, steps, condition))
            }) else {
                break;
            };
            if description.epilogs.iter().all(|known| known.steps != steps) {
                code_bytes += bytes_of(&steps);
            }
            if code_bytes > MOST_CODE_BYTES || description.epilogs.len() == MOST_EPILOGS {
                break;
            }
            let optional = index - first;
            index = first + steps.len();
            body_start = index;
            description.epilogs.push(Epilog {
                rva: boundaries[first].rva,
                steps,
                optional,
                condition,
            });
        }
        index
    }

    /// Whether `expansion` unwinds each of the first `count` boundaries.
    fn is_exact(&self, expansion: &Expansion, is_fragment: bool, count: usize) -> bool {
        let range = range_of(self.boundaries, count);
        let size = |steps: &[Step]| steps.iter().map(|it| u32::from(it.width)).sum::<u32>();
        let Expansion { prolog, epilog, .. } = expansion;
        let body_start = range.start + if is_fragment { 0 } else { size(prolog) };
        let Some(body_end) = range
            .end
            .checked_sub(size(epilog))
            .filter(|&end| end >= body_start)
        else {
            return false;
        };
        self.boundaries[..count].iter().all(|at| {
            // ARM looks a return address up inside its call, where only the body has one answer.
            if at.is_call() && !(body_start..body_end).contains(&at.rva) {
                return false;
            }
            let (steps, mut skipped) = match at.rva {
                rva if rva < body_start => (&prolog[..], body_start - rva),
                rva if rva < body_end => (&prolog[..], 0),
                rva => (&epilog[..], rva - body_end),
            };
            let mut steps = steps.iter();
            while skipped > 0 {
                match steps
                    .next()
                    .and_then(|step| skipped.checked_sub(step.width.into()))
                {
                    Some(rest) => skipped = rest,
                    None => return false,
                }
            }
            unwinds(self.codes.arch(), steps, at)
        })
    }
}
