//! The longest x64 entry from a boundary on.
//!
//! Version 1 is the rule. Version 2 lists its epilogs, so that Windows reads no code; with none
//! listed, it serves where version 1 would take a jump to a shared tail for a tail call.

mod codes;
mod epilog;

use winunwind_analysis::Place;
use winunwind_model::Register;

use super::{Boundary, Fit, Request, boundary::first_real_call, range_of};
use crate::fix::entry::{NewEntry, Unwinding};
use codes::{Codes, FrameRegister, LARGEST_FRAME_OFFSET};
use epilog::Scan;

/// `None` if no entry can describe the first of `boundaries`. `all` are the whole function's.
pub(super) fn fit(
    request: &Request<'_>,
    all: &[Boundary<'_>],
    boundaries: &[Boundary<'_>],
    has_handler: bool,
) -> Option<Fit> {
    let scan = |boundary: &Boundary<'_>| epilog::scan(request, all, boundary.rva);
    let fitter = Fitter {
        boundaries,
        scan: &scan,
        last_code: match has_handler {
            true => first_real_call(boundaries),
            false => boundaries.len(),
        },
    };
    let mut codes = fitter.longest();
    let mut count = codes.count();
    for index in (0..count).rev() {
        let range = range_of(boundaries, count);
        if matches!(scan(&boundaries[index]), Scan::InnerJump(to) if to <= range.start || to >= range.end)
        {
            count = index;
        }
    }
    let mut version2 = false;
    if count < codes.count() || boundaries.get(count).map(scan) == Some(Scan::FalseEpilog) {
        let unscanned = Fitter {
            scan: &|_| Scan::Body,
            ..fitter
        }
        .longest();
        version2 = unscanned.count() > count;
        codes = match version2 {
            true => unscanned,
            false => Fitter {
                boundaries: &boundaries[..count],
                ..fitter
            }
            .longest(),
        };
    }
    let count = Some(codes.count()).filter(|&count| count > 0)?;
    let entry = NewEntry {
        range: range_of(boundaries, count),
        unwinding: Unwinding::X64(codes.into_record(version2)),
    };
    Some(Fit { count, entry })
}

#[derive(Clone, Copy)]
struct Fitter<'a> {
    boundaries: &'a [Boundary<'a>],
    scan: &'a dyn Fn(&Boundary<'_>) -> Scan,
    /// The index of the last boundary at which a code may take effect.
    last_code: usize,
}

impl Fitter<'_> {
    /// Names a frame register only if that makes the entry longer.
    fn longest(&self) -> Codes {
        let mut best = Codes::follow(self, None);
        let stuck = best.count();
        if stuck == self.boundaries.len() {
            return best;
        }
        for frame in self.frame_registers(stuck) {
            let mut frame = Some(frame);
            while let Some(tried) = frame {
                let codes = Codes::follow(self, Some(tried));
                frame = self.lowered(tried, &codes);
                if codes.count() > best.count() {
                    best = codes;
                }
            }
        }
        best
    }

    /// The registers that could stand in for SP at the boundary at `index`.
    fn frame_registers(&self, index: usize) -> impl Iterator<Item = FrameRegister> {
        let anchors = self.boundaries[index].anchors.iter();
        anchors.filter_map(move |anchor| {
            let Register::Int(number @ 1..16) = anchor.register else {
                return None;
            };
            let holds = |it: &&Boundary<'_>| it.anchor(anchor.register) == Some(anchor.offset);
            let before = self.boundaries[..index].iter().rev().take_while(holds);
            Some(FrameRegister {
                number,
                value: anchor.offset,
                from: index - before.count(),
                least_offset: 0,
            })
        })
    }

    /// Saves lie above the frame's base, so `frame` with a lower base may get further than `codes`.
    fn lowered(&self, frame: FrameRegister, codes: &Codes) -> Option<FrameRegister> {
        let stuck = self.boundaries.get(codes.count())?;
        let copies = stuck.displaced.iter().flat_map(|it| stuck.copies_of(it));
        let offsets = copies.filter_map(|copy| match copy.place {
            Place::Frame(slot) => u32::try_from(frame.value - slot).ok(),
            _ => None,
        });
        let reachable = offsets.filter(|&offset| offset <= LARGEST_FRAME_OFFSET);
        let least_offset = reachable.max()?.next_multiple_of(16);
        (least_offset > frame.least_offset).then_some(FrameRegister {
            least_offset,
            ..frame
        })
    }
}
