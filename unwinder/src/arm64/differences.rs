//! The forms of a full record that this crate unwinds as their instructions say, and Windows may not.

use super::{Bank, Code, Record};
use crate::xdata::{Epilog, WindowsDifference};

/// A record may list 65,535 epilogs, but their codes can start at only so many places.
const MOST_CODE_BYTES: usize = 1020;

impl Record<'_> {
    /// How Windows may go wrong on this record, if it may.
    pub fn windows_differs(&self) -> Option<WindowsDifference> {
        let mut starts = [false; MOST_CODE_BYTES];
        starts[0] = true;
        for epilog in self.epilogs() {
            if self.outruns_its_codes(epilog) {
                return Some(WindowsDifference::EpilogWithoutEnd);
            }
            if let Some(start) = starts.get_mut(epilog.index) {
                *start = true;
            }
        }
        let indexes = 0..self.code_bytes().len().min(MOST_CODE_BYTES);
        let mut indexes = indexes.filter(|&index| starts[index]);
        let found = indexes.any(|index| self.continues_a_float_pair(index));
        found.then_some(WindowsDifference::SaveNextAfterFloats)
    }

    /// Windows looks for an epilog only within as many instructions as there are code bytes left.
    /// With an `end`, or any longer code, that is enough.
    fn outruns_its_codes(&self, epilog: Epilog) -> bool {
        let bytes_left = self.code_bytes().len().saturating_sub(epilog.index);
        let end = i64::from(epilog.start) + i64::from(epilog.size);
        // An index past the codes is a fault of its own, and no pc past the entry comes here.
        (1..epilog.size as usize / 4).contains(&bytes_left) && end <= self.function_length().into()
    }

    /// `save_any_reg` is no such pair: a Windows that knows it has `save_next` right.
    fn continues_a_float_pair(&self, index: usize) -> bool {
        let codes = self.codes(index).flatten().map(|decoded| decoded.code);
        codes.clone().zip(codes.skip(1)).any(
            |pair| matches!(pair, (Code::SaveNext, Code::SaveReg(save)) if save.bank == Bank::D),
        )
    }
}
