//! What is known of each instruction that a path has reached, and which paths are worth following.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;
use winunwind_model::RegisterSet;

use crate::explore::decode::{Decoder, Instruction};

/// An instruction is walked with this many different frames.
const MOST_FRAMES: usize = 4;
/// With one frame, it is walked this many more times for saved registers that are newly changed.
const MOST_REWALKS: u8 = 2;

/// The worst that was seen at a boundary. The later a variant, the worse.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::explore) enum Judgement {
    /// It is another unit's, or no path got as far as judging it.
    #[default]
    None,
    NotAtCall,
    Right,
    Unsupported,
    Wrong,
    /// A rival was to be judged, and cannot be.
    TableIsWrong,
}

#[derive(Clone, Debug)]
pub(in crate::explore) struct Site {
    pub rva: u32,
    pub instruction: Instruction,
    pub judgement: Judgement,
    /// Its conditional move has been sent the other way.
    pub has_forked: bool,
    last_visit: Option<u32>,
}

#[derive(Clone, Copy, Debug)]
struct Visit {
    frame: u64,
    changed: RegisterSet,
    rewalks: u8,
    previous: Option<u32>,
}

#[derive(Debug)]
pub(in crate::explore) struct Sites {
    indexes: FxHashMap<u32, u32>,
    pub all: Vec<Site>,
    visits: Vec<Visit>,
}

impl Sites {
    pub fn for_code_of(bytes: u64) -> Self {
        let instructions = (bytes as usize / 4).min(1 << 16) + 4;
        Self {
            indexes: FxHashMap::with_capacity_and_hasher(instructions, Default::default()),
            all: Vec::with_capacity(instructions),
            visits: Vec::with_capacity(instructions),
        }
    }

    /// The index of the site at `rva`; `None` if there is no valid instruction.
    pub fn reach(&mut self, rva: u32, decoder: &mut Decoder<'_>) -> Option<usize> {
        let index = match self.indexes.entry(rva) {
            Entry::Occupied(known) => *known.get(),
            Entry::Vacant(new) => {
                self.all.push(Site {
                    rva,
                    instruction: decoder.at(rva)?,
                    judgement: Judgement::None,
                    has_forked: false,
                    last_visit: None,
                });
                *new.insert(self.all.len() as u32 - 1)
            }
        };
        Some(index as usize)
    }

    /// Says whether this is news.
    pub fn record(&mut self, site: usize, judgement: Judgement) -> bool {
        let known = &mut self.all[site].judgement;
        std::mem::replace(known, judgement.max(*known)) < judgement
    }

    pub fn forget_visits(&mut self) {
        self.visits.clear();
        self.all.iter_mut().for_each(|site| site.last_visit = None);
    }

    /// Whether a path could show something that the earlier ones through `site` did not. `frame`
    /// sums up its SP, its frame pointer and what it has saved.
    pub fn admit(
        &mut self,
        site: usize,
        frame: u64,
        changed: RegisterSet,
        saved: RegisterSet,
    ) -> bool {
        let last_visit = self.all[site].last_visit;
        let (mut candidate, mut frames) = (last_visit, 0);
        while let Some(index) = candidate {
            let visit = &mut self.visits[index as usize];
            if visit.frame == frame {
                let new = changed - visit.changed;
                let is_unsaved = !(new - saved).is_empty();
                let admitted = is_unsaved || !new.is_empty() && visit.rewalks < MOST_REWALKS;
                if admitted {
                    visit.changed |= new;
                    visit.rewalks += u8::from(!is_unsaved);
                }
                return admitted;
            }
            (candidate, frames) = (visit.previous, frames + 1);
        }
        if frames < MOST_FRAMES {
            self.all[site].last_visit = Some(self.visits.len() as u32);
            self.visits.push(Visit {
                frame,
                changed,
                rewalks: 0,
                previous: last_visit,
            });
        }
        frames < MOST_FRAMES
    }
}
