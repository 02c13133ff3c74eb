//! The last instruction of an epilog: a return or a tail call.

use winunwind_model::{Region, Register, Role};

use super::{
    instructions::{
        R8, R10, RBX, RDX, REX, REX_W, load_address, memory, name, relative32, shortest, with_rex,
    },
    plan::{Ending, Entry, Exit, FramePlan},
    stack::Setting,
    writer::{Writer, write},
};
use crate::program::{Line, Piece};

const BND: u8 = 0xF2;

/// Where an exit stands, which limits how it can end.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Departure {
    Inner,
    /// Nothing follows it in its piece.
    Last,
    /// It runs only once, so it may call its own function.
    ToOwnStart,
}

/// An ending that is possible where it stands, with its operands.
#[derive(Clone, Copy, Debug)]
pub(super) struct Transfer {
    ending: Ending,
    /// What an indirect jump goes through.
    register: u8,
}

impl Transfer {
    /// Whether another function must start straight after it.
    pub fn touches(&self) -> bool {
        matches!(
            self.ending,
            Ending::ShortJumpPastEnd | Ending::NearJumpPastEnd
        )
    }
}

/// The displacement of a jump through memory, for each ModRM mod field.
const DISPLACEMENTS: [&[u8]; 3] = [&[], &[0x58], &[0x58, 0x01, 0, 0]];

fn displacement(mode: u8) -> u32 {
    let bytes = DISPLACEMENTS[usize::from(mode)].iter().rev();
    bytes.fold(0, |value, &byte| value << 8 | u32::from(byte))
}

impl Writer<'_> {
    /// Settles the ending, and loads what it needs while the frame still stands.
    pub fn prepare_ending(&mut self, exit: Exit, departure: Departure) -> Transfer {
        let candidates = if exit.high_register {
            [R10, R8]
        } else {
            [RDX, R8]
        };
        let is_free = |it: &u8| *it != self.anchor().0 && !self.plan.pushes.contains(it);
        let register = candidates.into_iter().find(is_free);
        let described = self.describes_epilogs();
        let wish = match departure {
            Departure::ToOwnStart => exit.ending,
            _ => self.setting.ending(exit.ending, self.program),
        };
        let ending = match wish {
            _ if self.plan.entry != Entry::Call => Ending::Ret,
            Ending::JumpToOwnStart if departure != Departure::ToOwnStart => Ending::Jump,
            Ending::ShortJumpPastEnd | Ending::NearJumpPastEnd if departure != Departure::Last => {
                Ending::Jump
            }
            Ending::PlainJumpToRegister if !described => Ending::RexJumpToRegister,
            Ending::RexJumpThroughMemory(_) if register.is_none() => Ending::RexJumpThroughRip,
            ending => ending,
        };
        let register = register.unwrap_or(candidates[0]);
        if let Ending::RexJumpThroughMemory(mode) = ending {
            let target = self.tail_target(exit);
            let slot = self.program.pointer_to(target);
            load_address(self.program, register, slot, displacement(mode));
        }
        Transfer { ending, register }
    }

    pub fn ending(&mut self, exit: Exit, transfer: Transfer) {
        if self.plan.entry != Entry::Call {
            self.program.emit("iretq").feature("ending/iretq");
            return;
        }
        let bnd = exit.bnd && transfer.ending != Ending::RepRet;
        let mut prefixed = Prefixed { writer: self, bnd };
        let feature = prefixed.emit(exit, transfer);
        self.last().feature(feature);
        if bnd {
            self.last().feature("ending/bnd");
        }
    }

    fn tail_target(&mut self, exit: Exit) -> Piece {
        if let Some(next) = self.setting.tail_target() {
            return next;
        }
        if !exit.target_has_entry {
            return self.program.leaf();
        }
        self.program.shared("target", |program, piece| {
            let plan = FramePlan {
                pushes: vec![RBX],
                ..FramePlan::default()
            };
            write(program, piece, &plan, Setting::default());
        })
    }

    /// A leaf that starts where the current piece ends.
    fn neighbour(&mut self) -> Piece {
        let (name, current) = (self.part_name("neighbour"), self.program.current());
        let piece = self.program.declare_after(current, name, Role::Function);
        self.program.switch_to(piece);
        self.program.set_region(Region::Leaf, false);
        self.program.emit("ret");
        self.resume(self.entry);
        piece
    }
}

/// Writes an ending, with or without the `bnd` prefix.
struct Prefixed<'a, 'b> {
    writer: &'a mut Writer<'b>,
    bnd: bool,
}

impl Prefixed<'_, '_> {
    /// Returns the ending's row in the coverage matrix.
    fn emit(&mut self, exit: Exit, Transfer { ending, register }: Transfer) -> &'static str {
        // With no SIB byte, the R and X bits mean nothing to a jump.
        let rex = REX_W | (exit.spare_rex.unwrap_or(0) & 3) << 1;
        match ending {
            Ending::Ret => self.fixed("ret", &[0xC3]),
            Ending::RepRet => self.fixed("rep ret", &[0xF3, 0xC3]),
            Ending::RetImm16 => self.fixed("ret 0", &[0xC2, 0, 0]),
            Ending::Jump => {
                let target = self.writer.tail_target(exit);
                self.direct(target, false)
            }
            Ending::ShortJumpPastEnd | Ending::NearJumpPastEnd => {
                let target = self.writer.neighbour();
                self.direct(target, ending == Ending::ShortJumpPastEnd)
                    .feature("ending/jmp-past-end")
            }
            Ending::JumpToOwnStart => self.direct(self.writer.primary(), !exit.high_register),
            Ending::JumpThroughRip => self.through_rip(exit, "jmp [{}]", &[0xFF, 0x25]),
            Ending::RexJumpThroughRip => {
                self.through_rip(exit, "rex.w jmp [{}]", &[rex, 0xFF, 0x25])
            }
            Ending::RexJumpToRegister => self.through_register(exit, rex, register),
            Ending::PlainJumpToRegister => self.through_register(exit, REX, register),
            Ending::RexJumpThroughMemory(mode) => {
                let [rex, modrm] = with_rex(rex, mode << 6 | 0x20, register);
                let text = format!("rex.w jmp {}", memory(register, displacement(mode) as i32));
                self.fixed(
                    &text,
                    &[&[rex, 0xFF, modrm], DISPLACEMENTS[usize::from(mode)]].concat(),
                )
            }
        };
        feature(ending)
    }

    fn text(&self, text: &str) -> String {
        [if self.bnd { "bnd " } else { "" }, text].concat()
    }

    fn bytes(&self, bytes: &[u8]) -> Vec<u8> {
        [&[BND][..usize::from(self.bnd)], bytes].concat()
    }

    fn fixed(&mut self, text: &str, bytes: &[u8]) -> &mut Line {
        let (text, bytes) = (self.text(text), self.bytes(bytes));
        self.writer.program.emit_bytes(text, &bytes)
    }

    fn direct(&mut self, target: Piece, prefer_short: bool) -> &mut Line {
        let (text, short, near) = (
            self.text("jmp {}"),
            self.bytes(&[0xEB]),
            self.bytes(&[0xE9]),
        );
        let program = &mut *self.writer.program;
        let start = program.start(target);
        match prefer_short {
            true => shortest(program, text, (&short, &near), start),
            false => relative32(program, text, &near, start),
        }
    }

    fn through_rip(&mut self, exit: Exit, text: &str, opcode: &[u8]) -> &mut Line {
        let (text, opcode) = (self.text(text), self.bytes(opcode));
        let target = self.writer.tail_target(exit);
        let slot = self.writer.program.pointer_to(target);
        relative32(self.writer.program, text, &opcode, slot)
    }

    fn through_register(&mut self, exit: Exit, rex: u8, register: u8) -> &mut Line {
        let target = self.writer.tail_target(exit);
        self.writer
            .program
            .input_address(Register::Int(register), target);
        let wide = if rex == REX { "" } else { "rex.w " };
        let [rex, modrm] = with_rex(rex, 0xE0, register);
        let bytes = &[rex, 0xFF, modrm][usize::from(rex == REX)..];
        self.fixed(&format!("{wide}jmp {}", name(register)), bytes)
    }
}

fn feature(ending: Ending) -> &'static str {
    match ending {
        Ending::Ret => "ending/ret",
        Ending::RepRet => "ending/rep-ret",
        Ending::RetImm16 => "ending/ret-imm16",
        Ending::Jump | Ending::NearJumpPastEnd => "ending/jmp-rel32",
        Ending::ShortJumpPastEnd => "ending/jmp-rel8",
        Ending::JumpToOwnStart => "ending/jmp-own-start",
        Ending::JumpThroughRip => "ending/jmp-rip",
        Ending::RexJumpToRegister => "ending/rex-jmp-register",
        Ending::RexJumpThroughRip | Ending::RexJumpThroughMemory(_) => "ending/rex-jmp-memory",
        Ending::PlainJumpToRegister => "ending/jmp-register",
    }
}
