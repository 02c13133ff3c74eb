//! The extended EVEX prefix: on vector instructions, on promoted VEX instructions, and on the
//! promoted legacy instructions of map 4.

use crate::{
    Form, Lowered,
    operands::{Extensions, Fields, Operands},
    text::Name,
};

// What the two bits `pp` stand for.
const NO_PREFIX: u8 = 0;
const PREFIX_66: u8 = 1;
const PREFIX_F3: u8 = 2;
const PREFIX_F2: u8 = 3;

pub(crate) struct Evex<'a> {
    pub original: &'a [u8],
    pub prefixes: &'a [u8],
    /// From the top bit down, where `!` marks those that are stored inverted:
    /// `!R3 !X3 !B3 !R4 B4 mmm`, `W !vvvv !X4 pp`, and in map 4 `0 0 0 ND !V4 NF 0 0`.
    pub payload: [u8; 3],
    pub opcode: u8,
    pub tail: &'a [u8],
}

/// The legacy instruction that an opcode of map 4 stands for.
struct Legacy {
    /// A prefix that is part of its opcode.
    prefix: Option<u8>,
    opcode: Vec<u8>,
    /// ModRM's reg extends the opcode.
    is_group: bool,
    has_new_destination: bool,
    keeps_flags: bool,
    name: Name,
}

impl Evex<'_> {
    fn map(&self) -> u8 {
        self.payload[0] & 7
    }

    fn pp(&self) -> u8 {
        self.payload[1] & 3
    }

    fn is_wide(&self) -> bool {
        self.payload[1] & 0x80 != 0
    }

    /// The register in V4 and vvvv.
    fn v(&self) -> u8 {
        !self.payload[1] >> 3 & 15 | !self.payload[2] << 1 & 16
    }

    fn nd(&self) -> bool {
        self.payload[2] & 0x10 != 0
    }

    fn nf(&self) -> bool {
        self.payload[2] & 4 != 0
    }

    fn extensions(&self) -> Extensions {
        let [p0, p1, _] = self.payload;
        Extensions {
            reg: !p0 >> 4 & 8 | !p0 & 16,
            index: !p0 >> 3 & 8 | !p1 << 2 & 16,
            base: !p0 >> 2 & 8 | p0 << 1 & 16,
        }
    }

    fn group(&self) -> u8 {
        self.tail[0] >> 3 & 7
    }

    fn is_register_form(&self) -> bool {
        self.tail[0] >= 0xC0
    }

    pub fn lower(&self) -> Option<Lowered> {
        let has_stray_prefix = self
            .prefixes
            .iter()
            .any(|&byte| byte == 0x66 || byte >= 0xF0);
        if has_stray_prefix
            || self.tail.is_empty()
            || self.is_register_form() && self.extensions().index > 15
        {
            return None;
        }
        match (self.map(), self.opcode) {
            (4, _) if self.payload[2] & 0xE0 == 0 => self.lower_legacy(),
            (4, _) => None,
            (1, 0x90..=0x93) | (2, 0x49 | 0x4B | 0xE0..=0xF7) | (3, 0xF0) => self.lower_vex(),
            _ => self.lower_vector(),
        }
    }

    /// A vector instruction keeps its prefix, less the bits that reach r16 to r31.
    fn lower_vector(&self) -> Option<Lowered> {
        let [p0, p1, p2] = self.payload;
        let (is_scalar, extensions) = (self.pp() >= PREFIX_F3, self.extensions());
        let (reg, rm) = match (self.map(), self.opcode) {
            (1 | 5, 0x2C | 0x2D | 0x78 | 0x79) => (is_scalar, false),
            (1, 0xC5) => (true, false),
            (1 | 5, 0x2A | 0x7B) => (false, is_scalar),
            (1 | 5, 0x6E | 0x7E) => (false, !is_scalar),
            (1, 0xC4) | (2, 0x7A..=0x7C) | (3, 0x14..=0x17 | 0x20 | 0x22) => (false, true),
            _ => (false, false),
        };
        if extensions.base < 16 && extensions.index < 16 && !(reg && extensions.reg > 15) {
            return None;
        }
        let has_vector_index =
            self.map() == 2 && matches!(self.opcode, 0x90..=0x93 | 0xA0..=0xA3 | 0xC6 | 0xC7);
        let operands = Operands::new(
            self.tail,
            extensions,
            Fields {
                reg,
                rm,
                has_vector_index,
                other: None,
            },
        )?;
        let p0 = !operands.rxb << 5 | if reg { 0x10 } else { p0 & 0x10 } | self.map();
        Some(Lowered::new(
            self.original,
            &[self.prefixes, &[0x62, p0, p1 | 4, p2, self.opcode]],
            &operands,
        ))
    }

    /// BMI, `kmov`, `cmpccxadd` and AMX's loads and stores go back to VEX.
    fn lower_vex(&self) -> Option<Lowered> {
        let (reg, rm) = match self.opcode {
            0x49 | 0x4B | 0x90 | 0x91 => (false, false),
            0x92 | 0xF3 => (false, true),
            0x93 => (true, false),
            _ => (true, true),
        };
        let sets_flags = self.map() == 2 && self.opcode >= 0xF2 && self.pp() == NO_PREFIX;
        if self.payload[2] & 0xF3 != 0 || self.nf() && !sets_flags {
            return None;
        }
        let fields = Fields {
            reg,
            rm,
            has_vector_index: false,
            other: Some(self.v()),
        };
        let operands = Operands::new(self.tail, self.extensions(), fields)?;
        let vex = [
            0xC4,
            !operands.rxb << 5 | self.map(),
            self.payload[1] & 0x83 | (!operands.other & 15) << 3,
            self.opcode,
        ];
        Some(Lowered {
            keeps_flags: self.nf(),
            name: if self.nf() {
                Name::WithoutFlags
            } else {
                Name::Same
            },
            ..Lowered::new(self.original, &[self.prefixes, &vex], &operands)
        })
    }

    fn lower_legacy(&self) -> Option<Lowered> {
        let is_pair = matches!((self.opcode, self.group()), (0x8F, 0) | (0xFF, 6));
        let is_comparison = matches!(
            (self.opcode, self.group()),
            (0x38..=0x3B | 0x84 | 0x85, _) | (0x80 | 0x81 | 0x83, 7) | (0xF6 | 0xF7, 0 | 1)
        );
        let legacy = match (is_pair, is_comparison) {
            (true, _) => self.pair()?,
            (_, true) => self.comparison()?,
            _ if self.payload[2] & 3 != 0 => return None,
            _ => self
                .arithmetic()
                .or_else(|| self.conditional())
                .or_else(|| self.other())?,
        };
        let uses_v = is_pair || legacy.has_new_destination;
        if !uses_v && !is_comparison && self.v() != 0 {
            return None;
        }
        let fields = Fields {
            reg: !legacy.is_group,
            rm: true,
            has_vector_index: false,
            other: uses_v.then_some(self.v()),
        };
        let operands = Operands::new(self.tail, self.extensions(), fields)?;
        let size_prefix = (self.pp() == PREFIX_66).then_some(0x66);
        let prefixes: Vec<u8> = size_prefix.into_iter().chain(legacy.prefix).collect();
        let head = [
            self.prefixes,
            &prefixes,
            &[operands.rex(self.is_wide())],
            &legacy.opcode,
        ];
        let form = match operands.other {
            first if is_pair => Form::Pair { first },
            register if uses_v => Form::NewDestination {
                register,
                bits: self.bits(&legacy),
            },
            _ if is_comparison => Form::ConditionalCompare {
                otherwise: self.payload[1] >> 3 & 15,
            },
            _ => Form::Same,
        };
        Some(Lowered {
            form,
            keeps_flags: legacy.keeps_flags,
            name: legacy.name.clone(),
            ..Lowered::new(self.original, &head, &operands)
        })
    }

    /// The width of a new destination.
    fn bits(&self, legacy: &Legacy) -> u8 {
        match legacy.opcode[..] {
            [opcode] if opcode & 1 == 0 => 8,
            _ if self.is_wide() => 64,
            [_] | [_, _] if self.pp() == PREFIX_66 => 16,
            _ => 32,
        }
    }

    fn legacy(&self, opcode: &[u8]) -> Legacy {
        Legacy {
            prefix: None,
            opcode: opcode.to_vec(),
            is_group: matches!(opcode, [0x80..=0x83 | 0x8F | 0xC0..] | [0x0F, 0x90..0xA0]),
            has_new_destination: false,
            keeps_flags: false,
            name: Name::Same,
        }
    }

    /// `push2` and `pop2`. Neither takes rsp, and `pop2` takes two different registers.
    fn pair(&self) -> Option<Legacy> {
        let (first, second) = (self.v(), self.tail[0] & 7 | self.extensions().base);
        let is_valid = self.is_register_form()
            && self.pp() == NO_PREFIX
            && self.payload[2] & !8 == 0x10
            && first != 4
            && second != 4
            && (self.opcode == 0xFF || first != second);
        is_valid.then(|| Legacy {
            name: Name::Suffixed(if self.is_wide() { "2p" } else { "2" }),
            ..self.legacy(&[self.opcode])
        })
    }

    /// `ccmp` and `ctest`, whose condition takes the place of V4 and NF.
    fn comparison(&self) -> Option<Legacy> {
        let stem = if matches!(self.opcode, 0x84 | 0x85 | 0xF6 | 0xF7) {
            "ctest"
        } else {
            "ccmp"
        };
        (self.pp() <= PREFIX_66 && !self.nd()).then(|| Legacy {
            name: Name::on_source_condition(stem, self.payload[2]),
            ..self.legacy(&[self.opcode])
        })
    }

    /// The instructions that can keep the flags, or take a new destination, or both.
    fn arithmetic(&self) -> Option<Legacy> {
        let (opcode, group) = (self.opcode, self.group());
        let uses_carry = |operation| matches!(operation, 2 | 3);
        let (mut legacy, may_keep_flags, may_have_destination) = match opcode {
            _ if self.pp() > PREFIX_66 => return None,
            0x00..0x38 if opcode & 7 < 4 => {
                (self.legacy(&[opcode]), !uses_carry(opcode >> 3), true)
            }
            0x80 | 0x81 | 0x83 | 0xC0 | 0xC1 | 0xD0..=0xD3 => {
                (self.legacy(&[opcode]), !uses_carry(group), true)
            }
            0xF6 | 0xF7 => (self.legacy(&[opcode]), group != 2, group < 4),
            0xFE | 0xFF if group < 2 => (self.legacy(&[opcode]), true, true),
            0x24 | 0x2C | 0xA5 | 0xAD | 0xAF => (self.legacy(&[0x0F, opcode | 0x80]), true, true),
            // Here ND only asks for the result to be zero-extended.
            0x69 | 0x6B if self.nd() => {
                return Some(Legacy {
                    keeps_flags: self.nf(),
                    name: Name::Suffixed("zu"),
                    ..self.legacy(&[opcode])
                });
            }
            0x69 | 0x6B => (self.legacy(&[opcode]), true, false),
            // `popcnt`, `tzcnt` and `lzcnt`.
            0x88 | 0xF4 | 0xF5 => {
                let second = if opcode == 0x88 { 0xB8 } else { opcode - 0x38 };
                (
                    Legacy {
                        prefix: Some(0xF3),
                        ..self.legacy(&[0x0F, second])
                    },
                    true,
                    false,
                )
            }
            _ => return None,
        };
        (legacy.has_new_destination, legacy.keeps_flags) = (self.nd(), self.nf());
        if self.nf() {
            legacy.name = Name::WithoutFlags;
        }
        ((may_keep_flags || !self.nf()) && (may_have_destination || !self.nd())).then_some(legacy)
    }

    /// An instruction with no legacy form that gives reg, or rm if it `stores`, a value that is of
    /// no use to follow. `adc` without its flags has the same operands and writes the same place.
    fn opaque_move(&self, stores: bool, name: Name) -> Legacy {
        Legacy {
            keeps_flags: true,
            name,
            ..self.legacy(&[if stores { 0x11 } else { 0x13 }])
        }
    }

    /// `setcc`, `cmov` and `cfcmov`.
    fn conditional(&self) -> Option<Legacy> {
        let condition = self
            .opcode
            .checked_sub(0x40)
            .filter(|&condition| condition < 16)?;
        let faultless = Name::on_condition("cfcmov", condition);
        Some(match (self.pp(), self.nd(), self.nf()) {
            (PREFIX_F2, zeroes, false) => Legacy {
                name: Name::on_condition(if zeroes { "setzu" } else { "set" }, condition),
                ..self.legacy(&[0x0F, 0x90 | condition])
            },
            (PREFIX_F2 | PREFIX_F3, ..) => return None,
            (_, false, stores) => self.opaque_move(stores, faultless),
            (_, true, is_faultless) => Legacy {
                has_new_destination: true,
                name: if is_faultless { faultless } else { Name::Same },
                ..self.legacy(&[0x0F, self.opcode])
            },
        })
    }

    /// The instructions that come from the map after 0F 38.
    fn other(&self) -> Option<Legacy> {
        let prefix = [None, None, Some(0xF3), Some(0xF2)][usize::from(self.pp())];
        let escaped = |prefix, opcode| Legacy {
            prefix,
            ..self.legacy(&[0x0F, 0x38, opcode])
        };
        let (legacy, may_have_destination) = match (self.opcode, self.pp()) {
            (0x60 | 0x61, NO_PREFIX | PREFIX_66) => (
                self.opaque_move(self.opcode == 0x61, Name::Replaced("movbe".into())),
                false,
            ),
            (0x8A | 0x8B, NO_PREFIX | PREFIX_66) if !self.is_register_form() => (
                Legacy {
                    name: Name::Suffixed("rs"),
                    ..self.legacy(&[self.opcode])
                },
                false,
            ),
            // `wruss`; `wrss`, `adcx` and `adox`; `crc32`; the invalidations; the direct and atomic stores.
            (0x65, PREFIX_66) => (escaped(None, 0xF5), false),
            (0x66, pp) => (escaped(prefix, 0xF6), pp != NO_PREFIX),
            (0xF0 | 0xF1, NO_PREFIX | PREFIX_66) => (escaped(Some(0xF2), self.opcode), false),
            (0xF0..=0xF2, PREFIX_F3) => (escaped(Some(0x66), self.opcode - 0x70), false),
            (0xF8 | 0xF9 | 0xFC, _) => (escaped(prefix, self.opcode), false),
            _ => return None,
        };
        (!self.nf() && (may_have_destination || !self.nd())).then_some(Legacy {
            has_new_destination: self.nd(),
            ..legacy
        })
    }
}
