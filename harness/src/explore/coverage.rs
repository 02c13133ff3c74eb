//! Accounts for every byte under a unit's table entries. Only what an instruction was seen to read
//! counts as data, and only filler instructions as padding.

use std::ops::Range;

use super::{
    Outcome, Survey, Unit,
    decode::Decoder,
    run::{Judgement, Sites},
};

const NO_PATH_TO_ENTRY: &str = "no function leads to the entry";
const NO_PATH: &str = "no path leads there";
const UNRESOLVED_JUMP: &str = "perhaps behind an indirect jump with unknown targets";

fn reason_for(judgement: Judgement) -> Option<&'static str> {
    match judgement {
        Judgement::Right | Judgement::Wrong => None,
        Judgement::None => Some(NO_PATH),
        Judgement::NotAtCall => Some("not at a call"),
        Judgement::Unsupported => Some("the unwinder does not support it"),
        Judgement::TableIsWrong => Some("the table is wrong there"),
    }
}

struct Tally<'t, 'a> {
    survey: &'t Survey<'a>,
    decoder: &'t mut Decoder<'a>,
    outcome: &'t mut Outcome,
}

pub(super) fn count<'a>(
    (survey, unit): (&Survey<'a>, &Unit),
    decoder: &mut Decoder<'a>,
    (sites, has_unresolved_jump): (&Sites, bool),
    outcome: &mut Outcome,
) {
    let mut reached = Vec::with_capacity(sites.all.len());
    for site in sites
        .all
        .iter()
        .filter(|site| site.judgement != Judgement::None)
    {
        let reason = reason_for(site.judgement);
        match reason {
            Some(reason) => *outcome.unchecked.entry(reason).or_default() += 1,
            None => outcome.boundaries += 1,
        }
        outcome.wrong += u64::from(site.judgement == Judgement::Wrong);
        reached.push((site.rva..site.instruction.end(site.rva), reason));
    }
    reached.sort_unstable_by_key(|(code, _)| code.start);

    let mut tally = Tally {
        survey,
        decoder,
        outcome,
    };
    for &piece in &unit.pieces {
        let range = &survey.atlas.pieces[piece].range;
        let index_of = |rva: u32| reached.partition_point(|(code, _)| code.start < rva);
        let within = &reached[index_of(range.start)..index_of(range.end)];
        let why_not = match (has_unresolved_jump, within.is_empty()) {
            (true, _) => UNRESOLVED_JUMP,
            (false, true) => NO_PATH_TO_ENTRY,
            (false, false) => NO_PATH,
        };
        let mut at = range.start;
        for (code, reason) in within {
            tally.gap(at..code.start, why_not);
            let (start, end) = (code.start.max(at), code.end.min(range.end).max(at));
            tally.add_code(end - start, *reason);
            at = end;
        }
        tally.gap(at..range.end, why_not);
    }
}

impl Tally<'_, '_> {
    fn add_code(&mut self, size: u32, why_not_judged: Option<&'static str>) {
        let bytes = &mut self.outcome.bytes;
        *match why_not_judged {
            Some(reason) => bytes.unreached.entry(reason).or_default(),
            None => &mut bytes.judged,
        } += u64::from(size);
    }

    fn gap(&mut self, mut gap: Range<u32>, reason: &'static str) {
        while !gap.is_empty() {
            let data = &self.survey.data;
            let next = data.get(data.partition_point(|data| data.end <= gap.start));
            let clip = |rva: u32| rva.clamp(gap.start, gap.end);
            let data = next.map_or(gap.end..gap.end, |data| clip(data.start)..clip(data.end));
            self.unread(gap.start..data.start, reason);
            self.outcome.bytes.data += data.len() as u64;
            gap.start = data.end;
        }
    }

    /// Bytes that were neither run nor read: padding at either end, and unreached code between.
    fn unread(&mut self, gap: Range<u32>, reason: &'static str) {
        let bytes = &self.survey.module().bytes()[gap.start as usize..gap.end as usize];
        let is_zero_fill = bytes.len() < 16 && bytes.iter().all(|&byte| byte == 0);
        let (mut code, mut instructions, mut filler) = (None::<Range<u32>>, 0, 0);
        let mut rva = gap.start;
        while rva < gap.end && !is_zero_fill {
            let instruction = self.decoder.at(rva);
            let size = instruction.map_or(self.decoder.alignment(), |found| found.length.into());
            let end = rva.saturating_add(size);
            if instruction.is_some_and(|found| found.is_padding) && end <= gap.end {
                filler += u64::from(code.is_some());
            } else {
                code = Some(code.map_or(rva, |code| code.start)..end.min(gap.end));
                instructions += 1 + std::mem::take(&mut filler);
            }
            rva = end;
        }
        let unreached = code.map_or(0, |code| code.len());
        self.outcome.bytes.padding += (gap.len() - unreached) as u64;
        if unreached > 0 {
            self.add_code(unreached as u32, Some(reason));
            *self.outcome.unchecked.entry(reason).or_default() += instructions;
        }
    }
}
