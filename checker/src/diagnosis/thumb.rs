//! Causes that only Thumb-2 has: its epilogs may be conditional, and its codes state a width.

use winunwind::{
    Arm, Image, arm,
    xdata::{Record, UnwindData},
};
use winunwind_judge::explain::{ALWAYS, condition_name};
use winunwind_model::Arch;

use super::{Diagnosis, Instruction, Scene};

/// Gives `read` the record at the wrong boundary, and the start of its entry.
fn with_record<T>(
    scene: &Scene<'_>,
    read: impl FnOnce(&Record<'_, Arm>, u32) -> Option<T>,
) -> Option<T> {
    let entry = scene.entry().filter(|_| scene.arch == Arch::Arm)?;
    let image = Image::mapped(scene.path.module.bytes());
    match UnwindData::new(entry.unwind_data).ok()? {
        UnwindData::Record(rva) => read(&Record::parse(&image, rva).ok()?, entry.begin),
        UnwindData::Packed(word) => read(&arm::Packed::new(word).expand().record(), entry.begin),
        _ => None,
    }
}

pub(super) fn condition(scene: &Scene<'_>) -> Option<Diagnosis> {
    let (start, claimed) = with_record(scene, |record, begin| {
        record.epilogs().find_map(|epilog| {
            let start = begin.wrapping_add_signed(epilog.start);
            (scene.rva.wrapping_sub(start) < epilog.size).then_some((start, epilog.condition))
        })
    })?;
    // An `it` is 0xBF, then the condition of its first instruction and a mask that is not zero.
    let it = scene.instruction_at(start.checked_sub(2)?);
    let (culprit, actual) = match *scene.code_at(start - 2) {
        [low, 0xBF, ..] if low & 0xF != 0 => (it?, low >> 4),
        _ => (scene.instruction_at(start)?, ALWAYS),
    };
    if actual == claimed {
        return None;
    }
    let [actual, claimed] = [actual, claimed].map(condition_name);
    let message = format!("the epilog runs on `{actual}`, but its scope says `{claimed}`");
    let help = match actual {
        "al" => "Start the epilog with `.seh_startepilogue`, which has no condition.".to_owned(),
        _ => format!("Start the epilog with `.seh_startepilogue_cond {actual}`."),
    };
    let remark = format!("the condition is `{actual}`, and the scope's is `{claimed}`");
    let diagnosis = Diagnosis::new("An epilog's scope has the wrong condition", message, help);
    Some(diagnosis.blaming(&culprit, remark))
}

pub(super) fn width(scene: &Scene<'_>) -> Option<Diagnosis> {
    let (instruction, claimed) = with_record(scene, |record, begin| {
        let codes = |index| {
            let codes = record.codes(index).map_while(|code| Some(code.ok()?.code));
            codes
                .filter(|&code| size_of(code).is_some())
                .collect::<Vec<_>>()
        };
        let mut prolog = if record.is_fragment() {
            Vec::new()
        } else {
            codes(0)
        };
        prolog.reverse();
        // A wrong width in the prolog moves its end, which shows a few instructions later at most.
        let is_near_prolog = scene.rva - begin <= record.prolog_size() + 4;
        let in_prolog = || first_misfit(scene, begin, &prolog).filter(|_| is_near_prolog);
        in_prolog().or_else(|| {
            let mut epilogs = record.epilogs();
            let start_of = |start| begin.wrapping_add_signed(start);
            let epilog =
                epilogs.find(|it| scene.rva.wrapping_sub(start_of(it.start)) < it.size + 4)?;
            first_misfit(scene, start_of(epilog.start), &codes(epilog.index))
        })
    })?;
    let (actual, claimed) = (8 * instruction.length, 8 * claimed);
    let message = format!(
        "`{}` has {actual} bits, but its unwind code stands for an instruction of {claimed}",
        scene.text(&instruction)
    );
    let help = format!(
        "Use the {actual}-bit form of the code: directives that end in `_w` stand for 32 bits, and \
         the others for 16. Windows adds the widths up to tell how much has run."
    );
    let diagnosis = Diagnosis::new("An unwind code has the wrong width", message, help);
    Some(diagnosis.blaming(
        &instruction,
        format!("{actual} bits, but its code says {claimed}"),
    ))
}

/// The bytes of the instruction that `code` stands for, if it stands for one.
fn size_of(code: arm::Code) -> Option<u32> {
    use arm::Code::*;
    match code {
        AddSp { width, .. } | Pop { width, .. } | Nop(width) => {
            Some(if width == arm::Width::Wide { 4 } else { 2 })
        }
        MovSp(_) => Some(2),
        Vpop { .. } | LoadLr(_) => Some(4),
        _ => None,
    }
}

/// The first instruction from `rva` on that does what its code says but has another size, with the
/// size that the code states.
fn first_misfit(
    scene: &Scene<'_>,
    mut rva: u32,
    codes: &[arm::Code],
) -> Option<(Instruction, u32)> {
    for &code in codes {
        let (instruction, size) = (scene.instruction_at(rva)?, size_of(code)?);
        if instruction.length != size {
            let moves_sp = instruction.raises_sp_by() != Some(0);
            let does_the_same = match code {
                arm::Code::Pop { .. } => moves_sp && instruction.operations.len() > 1,
                arm::Code::AddSp { .. } => moves_sp && instruction.operations.len() == 1,
                arm::Code::Nop(_) => !moves_sp,
                _ => false,
            };
            return does_the_same.then_some((instruction, size));
        }
        rva += size;
    }
    None
}
