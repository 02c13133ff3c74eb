//! x64 frames.

use proptest::prelude::*;
use winunwind_model::{Arch, Region, Register, Role};

use crate::{
    BuildError, Family, FeatureInfo,
    catalog::Catalog,
    draw::{one_of, size},
    plan::{Recipe, plans},
    program::{Program, described},
};

pub(crate) const CATALOG: Catalog = Catalog {
    arch: Arch::X64,
    families: &[Family::new(
        Arch::X64,
        "x64::pushes",
        "A push and an allocation",
        1,
        || {
            let parts = (one_of(&[3, 5, 6, 7, 12, 15]), size(32..=128, 16, &[]));
            plans(parts.prop_map(|(register, size)| Simple { register, size }))
        },
    )],
    features: &[FeatureInfo::new(
        "PUSH_NONVOL",
        "A pushed register",
        &[Region::Prolog],
    )],
    spaces: Vec::new,
    not_generated: &[],
};

#[derive(Debug)]
struct Simple {
    register: u8,
    size: u32,
}

impl Recipe for Simple {
    fn arch(&self) -> Arch {
        Arch::X64
    }

    fn emit(&self, program: &mut Program) -> Result<(), BuildError> {
        let Self {
            register: number,
            size,
        } = *self;
        let register = Register::Int(number);
        let name = register.name(Arch::X64);
        let piece = program.declare("subject", Role::Function);
        program.switch_to(piece);
        program.set_region(Region::Prolog, false);
        program
            .emit(format!("push {name}"))
            .saves(register)
            .feature("PUSH_NONVOL");
        let pushed = program.here();
        program.emit(format!("sub rsp, {size:#x}"));
        let body = program.here();
        program.set_region(Region::Body, false);
        program.emit(format!("not {name}"));
        let leaf = program.leaf();
        program.emit_relative("call {}", program.start(leaf), 5, |at, to| {
            Some([&[0xE8], &to.wrapping_sub(at + 5).to_le_bytes()[..]].concat())
        });
        program.set_region(Region::Epilog, false);
        program.emit(format!("add rsp, {size:#x}"));
        program.emit(format!("pop {name}")).restores(register);
        program.emit("ret");
        program.path(piece, Vec::new());
        program.function(piece).establisher = Some(u64::from(size) + 8);
        program.subject.title = format!("Push {name}, allocate {size} bytes");
        program.after_layout(move |layout| {
            let (pushed, body) = (layout.offset(pushed) as u8, layout.offset(body) as u8);
            let parts = vec![
                described([1, body, 2, 0], "header"),
                described([body, 2 | (size as u8 / 8 - 1) << 4], "ALLOC_SMALL"),
                described([pushed, number << 4], "PUSH_NONVOL"),
            ];
            layout.record(piece, parts);
            Ok(())
        });
        Ok(())
    }
}
