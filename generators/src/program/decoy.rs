//! Entries that touch each function and would unwind it wrongly, to catch a lookup that is off.

use std::borrow::Cow;

use winunwind_model::{Arch, Role, Unwind};

use super::{Layout, Piece, Program, described};

const NAMES: [&str; 8] = [
    "decoy0", "decoy1", "decoy2", "decoy3", "decoy4", "decoy5", "decoy6", "decoy7",
];

impl Program {
    /// Puts a decoy before each piece that does not touch another, and one at each image's end.
    pub(super) fn add_decoys(&mut self) {
        let mut pieces = std::mem::take(&mut self.order);
        pieces.sort_by_key(|piece| self.drafts[piece.0].function.image);
        let first = self.drafts.len();
        for (index, &piece) in pieces.iter().enumerate() {
            let image = self.function(piece).image;
            self.image = image;
            if !self.drafts[piece.0].touching {
                self.add_decoy(first);
            }
            self.order.push(piece);
            let next = pieces.get(index + 1);
            if next.is_none_or(|&next| self.function(next).image != image) {
                self.add_decoy(first);
            }
        }
        let decoys = first..self.drafts.len();
        self.after_layout(move |layout| {
            let mut records = [None; 4];
            for decoy in decoys.map(Piece) {
                let image = usize::from(layout.function(decoy).image);
                describe(layout, decoy, &mut records[image]);
            }
            Ok(())
        });
    }

    fn add_decoy(&mut self, first: usize) {
        let number = self.drafts.len() - first;
        let name = match NAMES.get(number) {
            Some(&name) => Cow::Borrowed(name),
            None => Cow::Owned(format!("decoy{number}")),
        };
        let decoy = self.declare(name, Role::Decoy);
        self.switch_to(decoy);
        let line = match self.subject.arch {
            Arch::X64 => self.emit_bytes("ud2", &[0x0F, 0x0B]),
            Arch::Arm64 => self.emit_bytes("brk #0", &[0x00, 0x00, 0x20, 0xD4]),
            Arch::Arm => self.emit_bytes("udf #254", &[0xFE, 0xDE]),
        };
        line.label = Default::default();
    }
}

/// Gives the decoy an odd frame that stands from its first byte. On x64, the decoys of an image
/// share one record.
fn describe(layout: &mut Layout, decoy: Piece, record: &mut Option<u32>) {
    let (value, meaning) = match (layout.subject.arch, *record) {
        (Arch::X64, None) => {
            let parts = vec![
                described([1, 0, 2, 0], "version=1 flags=0 prolog=0 slots=2"),
                described([0, 1, 0x4B, 0x01], "at 0x0: ALLOC_LARGE size=0xa58"),
            ];
            *record = Some(layout.record(decoy, parts));
            return;
        }
        (Arch::X64, Some(rva)) => (rva, "the first decoy's record"),
        (Arch::Arm64, _) => (
            2 | 1 << 2 | 4 << 16 | 1 << 21 | 165 << 23,
            "packed: a fragment with x19-x22, lr and a frame of 2640 bytes",
        ),
        (Arch::Arm, _) => (
            2 | 1 << 2 | 3 << 13 | 2 << 16 | 1 << 20 | 662 << 22,
            "packed: a fragment with r4-r6, lr and 2648 bytes of locals",
        ),
    };
    let meaning = meaning.into();
    layout.function(decoy).unwind = Unwind::Word { value, meaning };
}
