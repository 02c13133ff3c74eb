//! Picks, from the rows of any line table, the one for each RVA that is wanted.

use std::{ops::Range, rc::Rc};

use winunwind_model::Arch;

use super::files::RecordedFile;

/// MSVC's marks for code that a debugger is to step over, or into. They name no line.
const HIDDEN_LINES: [u32; 2] = [0xFE_EFEE, 0xF0_0F00];

struct Row {
    start: u32,
    file: Rc<RecordedFile>,
    line: u32,
}

pub(super) struct LineSearch {
    arch: Arch,
    /// In order, each with the best row so far.
    wanted: Vec<(u32, Option<Row>)>,
}

impl LineSearch {
    pub fn new(arch: Arch, rvas: &[u32]) -> Self {
        let mut rvas = rvas.to_vec();
        rvas.sort_unstable();
        rvas.dedup();
        let wanted = rvas.into_iter().map(|rva| (rva, None)).collect();
        Self { arch, wanted }
    }

    pub fn arch(&self) -> Arch {
        self.arch
    }

    /// Takes in a row. Where rows overlap, as CodeView's do, the one that starts last holds. `file`
    /// is asked for only if the row is of use.
    pub fn offer(
        &mut self,
        rvas: Range<u32>,
        line: u32,
        file: impl FnOnce() -> Option<RecordedFile>,
    ) {
        let without_thumb_bit = |rva: u32| rva & !(self.arch.thumb_bit() as u32);
        let (start, end) = (without_thumb_bit(rvas.start), without_thumb_bit(rvas.end));
        let index_of = |bound| self.wanted.partition_point(|&(rva, _)| rva < bound);
        let covered = index_of(start)..index_of(end);
        if covered.is_empty() || line == 0 || HIDDEN_LINES.contains(&line) {
            return;
        }
        let Some(file) = file().map(Rc::new) else {
            return;
        };
        for (_, best) in &mut self.wanted[covered] {
            if best.as_ref().is_none_or(|row| row.start <= start) {
                let file = file.clone();
                *best = Some(Row { start, file, line });
            }
        }
    }

    pub fn line_at(&self, rva: u32) -> Option<(&RecordedFile, u32)> {
        let index = self.wanted.binary_search_by_key(&rva, |it| it.0).ok()?;
        let row = self.wanted[index].1.as_ref()?;
        Some((&row.file, row.line))
    }
}
