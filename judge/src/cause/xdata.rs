//! The features of an ARM64 or ARM step: those of its record or packed word, and of its codes.

use winunwind::{
    Arm, Arm64, Decoded, Image, Region, arm, arm64,
    xdata::{Record, UnwindData, XdataArch},
};

use super::{
    feature::Feature,
    in_play::{Description, Taken, passed_over},
};

/// The conditions of an ARM epilog scope that hold always, and never.
const ALWAYS: u8 = 14;
const NEVER: u8 = 15;

pub(super) fn add_arm64_features(
    step: &Taken<'_, Arm64>,
    description: &mut Description,
) -> Option<()> {
    let of_code = |code: &Decoded<arm64::Code>, _| match code.code {
        arm64::Code::ReservedNop(_) => Some(Feature::ReservedNop),
        code => Feature::named(code.name()),
    };
    let is_end = |first| first == 0xe4;
    let UnwindData::Packed(word) = UnwindData::new(step.entry.unwind_data).ok()? else {
        return add_record(step, description, of_code, is_end);
    };
    let (packed, used) = (arm64::Packed::new(word), &mut description.features);
    used.insert(Feature::Packed);
    used.insert_if(packed.is_fragment(), Feature::PackedFragment);
    used.insert_if(packed.cr() == 1, Feature::PackedLrSaved);
    used.insert_if(packed.cr() == 2, Feature::PackedSigned);
    used.insert_if(packed.cr() == 3, Feature::PackedChained);
    used.insert_if(packed.h(), Feature::PackedHomed);
    used.insert_if(packed.reg_f() > 0, Feature::PackedDoubles);
    used.insert_if(
        packed.locals_size() > Some(4080),
        Feature::PackedLargeLocals,
    );
    add_codes(step, &packed.expand().ok()?.record(), description, of_code);
    Some(())
}

pub(super) fn add_arm_features(step: &Taken<'_, Arm>, description: &mut Description) -> Option<()> {
    let is_end = |first| first >= 0xfd;
    let UnwindData::Packed(word) = UnwindData::new(step.entry.unwind_data).ok()? else {
        return add_record(step, description, of_arm_code, is_end);
    };
    let (packed, used) = (arm::Packed::new(word), &mut description.features);
    used.insert(Feature::Packed);
    used.insert_if(packed.is_fragment(), Feature::PackedFragment);
    used.insert_if(packed.l(), Feature::PackedLrSaved);
    used.insert_if(packed.c(), Feature::PackedChained);
    used.insert_if(packed.h(), Feature::PackedHomed);
    used.insert_if(packed.r() && packed.reg() != 7, Feature::PackedDoubles);
    used.insert_if(packed.ret() == 3, Feature::PackedNoEpilog);
    used.insert_if(packed.prolog_folds(), Feature::PackedFoldedProlog);
    used.insert_if(packed.epilog_folds(), Feature::PackedFoldedEpilog);
    add_codes(step, &packed.expand().record(), description, of_arm_code);
    Some(())
}

fn of_arm_code(code: &Decoded<arm::Code>, first_byte: u8) -> Option<Feature> {
    Some(match (first_byte, code.code) {
        (0x00..=0x7f, _) => Feature::AllocS,
        (0x80..=0xbf, _) => Feature::SaveRegsWide,
        (0xc0..=0xcf, _) => Feature::SaveSp,
        (0xd0..=0xd7, _) => Feature::SaveRange,
        (0xd8..=0xdf, _) => Feature::SaveRangeWide,
        (0xe0..=0xe7, _) => Feature::SaveD8Range,
        (0xe8..=0xeb, _) => Feature::AllocWide,
        (0xec..=0xed, _) => Feature::SaveRegs,
        (_, arm::Code::OldTrapFrame) => Feature::OldTrapFrame,
        (_, arm::Code::MachineFrame) => Feature::MachineFrame,
        (_, arm::Code::Context) => Feature::Context,
        (_, arm::Code::TrapFrame) => Feature::TrapFrame,
        (_, arm::Code::RedZone) => Feature::RedZone,
        (0xef, _) => Feature::SaveLr,
        (0xf5, _) => Feature::SaveFregs,
        (0xf6, _) => Feature::SaveFregsHigh,
        (0xf7, _) => Feature::AllocLarge,
        (0xf8, _) => Feature::AllocHuge,
        (0xf9, _) => Feature::AllocLargeWide,
        (0xfa, _) => Feature::AllocHugeWide,
        (0xfb, _) => Feature::Nop,
        (0xfc, _) => Feature::NopWide,
        (0xfd, _) => Feature::EndNop,
        (0xfe, _) => Feature::EndNopWide,
        _ => return None,
    })
}

fn add_record<A: XdataArch>(
    step: &Taken<'_, A>,
    description: &mut Description,
    of_code: impl Fn(&Decoded<A::Code>, u8) -> Option<Feature>,
    is_end: impl Fn(u8) -> bool,
) -> Option<()> {
    let image = Image::mapped(step.image.bytes());
    let record = Record::<A>::parse(&image, step.entry.unwind_data).ok()?;
    let used = &mut description.features;
    used.insert_if(record.extension().is_some(), Feature::ExtensionWord);
    used.insert_if(record.is_fragment(), Feature::Fragment);
    used.insert_if(matches!(record.handler(), Ok(Some(_))), Feature::Handler);
    if step.region == Region::Epilog {
        used.insert_if(
            record.single_epilog_index().is_some(),
            Feature::EpilogInHeader,
        );
        used.insert_if(record.scopes().len() > 1, Feature::SeveralEpilogs);
    }
    let first_byte = |code: &Decoded<A::Code>| record.code_bytes().get(code.index).copied();
    let last = step.codes.last().and_then(|(code, ..)| first_byte(code));
    used.insert_if(!last.is_some_and(is_end), Feature::UnterminatedCodes);
    let offset = i64::from(step.rva - step.entry.begin);
    for epilog in record.epilogs() {
        let span = i64::from(epilog.start)..i64::from(epilog.start) + i64::from(epilog.size);
        let condition = span.contains(&offset).then_some(epilog.condition);
        used.insert_if(
            condition.is_some_and(|it| it != ALWAYS),
            Feature::ConditionalEpilog,
        );
        used.insert_if(condition == Some(NEVER), Feature::ScopeNeverApplies);
        used.insert_if(span.end == offset, Feature::AfterScope);
    }
    add_codes(step, &record, description, of_code);
    Some(())
}

fn add_codes<A: XdataArch>(
    step: &Taken<'_, A>,
    record: &Record<'_, A>,
    description: &mut Description,
    of_code: impl Fn(&Decoded<A::Code>, u8) -> Option<Feature>,
) {
    let prolog = record.codes(0).map_while(Result::ok);
    let prolog = prolog.map(passed_over);
    for met @ (code, ..) in step.codes.iter().copied().chain(prolog) {
        let first_byte = record.code_bytes().get(code.index).copied();
        let feature = first_byte.and_then(|first| of_code(&code, first));
        let operation = step.operation(&met, feature.into_iter().collect());
        description.operations.push(operation);
    }
    description
        .features
        .insert_if(step.returns_past_entry, Feature::FinalCall);
}
