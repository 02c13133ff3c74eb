//! Data lies among code too, and its address is taken too. So what neither a call nor a table entry
//! vouches for must show by its own code that it is a function.

use crate::{Call, Obstacle, Origin, frames::AnalysedFunction, image::ImageIndex};

/// An instruction that cannot be decoded suggests data, unless this many come with it.
const FEWEST_CONVINCING_INSTRUCTIONS: u32 = 32;

pub(super) fn reads_as_function(index: &ImageIndex<'_>, analysed: &AnalysedFunction) -> bool {
    let function = &analysed.function;
    let entry = index.entry_at(function.start);
    if function.origin <= Origin::Stated || entry.is_some_and(|it| it.range.start == function.start)
    {
        return true;
    }
    let is_undecodable = function
        .obstacles
        .iter()
        .any(|&(_, it)| it == Obstacle::UnknownInstruction);
    if entry.is_some() {
        // Labels lie under entries too, but release a frame that they have not opened.
        let is_whole =
            function.is_self_contained && analysed.has_exit && analysed.unkept.is_empty();
        return is_whole
            && !is_undecodable
            && !analysed.is_unlikely
            && index.text_end(function.start).is_none();
    }
    // Assembly calls its own routines without a frame, and keeps SP in a register across them. What
    // those routines spare is not known until their caller has been taken for a function.
    let is_local = |call: &Call| call.target.is_some_and(|it| index.is_executable(it));
    let is_short_routine = analysed.returns_balanced && function.calls.iter().all(is_local);
    // A guess at a jump's targets may lead to code that has another frame.
    let fewest = match (
        analysed.releases_callers_stack,
        analysed.guessed_jumps.is_empty(),
    ) {
        (false, _) => FEWEST_CONVINCING_INSTRUCTIONS,
        (true, false) => 4 * FEWEST_CONVINCING_INSTRUCTIONS,
        (true, true) => u32::MAX,
    };
    let is_long_routine =
        function.origin == Origin::AddressTaken && function.instruction_count >= fewest;
    let is_plausible = (function.is_self_contained || is_short_routine || is_long_routine)
        && !analysed.is_unlikely
        && index.text_end(function.start).is_none();
    is_plausible
        && match function.origin {
            Origin::Gap => !is_undecodable && analysed.has_exit && analysed.unkept.is_empty(),
            _ => {
                function.instruction_count
                    >= if is_undecodable {
                        FEWEST_CONVINCING_INSTRUCTIONS
                    } else {
                        1
                    }
            }
        }
}
