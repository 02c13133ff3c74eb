//! An APX instruction's text in Intel's syntax, from that of its legacy instruction.

use crate::{Form, Lowered};

const CONDITIONS: [&str; 16] = [
    "o", "no", "b", "ae", "e", "ne", "be", "a", "s", "ns", "p", "np", "l", "ge", "le", "g",
];

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Name {
    Same,
    WithoutFlags,
    Suffixed(&'static str),
    Replaced(String),
}

impl Name {
    pub fn on_condition(stem: &str, condition: u8) -> Self {
        Self::Replaced(format!("{stem}{}", CONDITIONS[usize::from(condition % 16)]))
    }

    /// For `ccmp` and `ctest`, which have "true" and "false" in the place of parity.
    pub fn on_source_condition(stem: &str, condition: u8) -> Self {
        match condition % 16 {
            10 => Self::Replaced(format!("{stem}t")),
            11 => Self::Replaced(format!("{stem}f")),
            _ => Self::on_condition(stem, condition),
        }
    }
}

fn register_name(number: u8, bits: u8) -> String {
    const STEMS: [&str; 8] = ["ax", "cx", "dx", "bx", "sp", "bp", "si", "di"];
    match (STEMS.get(usize::from(number)), bits) {
        (Some(stem), 64) => format!("r{stem}"),
        (Some(stem), 32) => format!("e{stem}"),
        (Some(stem), 16) => (*stem).to_owned(),
        (Some(stem), _) => format!("{}l", stem.trim_end_matches('x')),
        (None, 64) => format!("r{number}"),
        (None, 32) => format!("r{number}d"),
        (None, 16) => format!("r{number}w"),
        (None, _) => format!("r{number}b"),
    }
}

impl Lowered {
    /// The APX instruction's text, given the legacy one's mnemonic and operands.
    pub fn text(&self, mnemonic: &str, operands: &str) -> String {
        let mnemonic = match &self.name {
            Name::Same => mnemonic.to_owned(),
            Name::WithoutFlags => format!("{{nf}} {mnemonic}"),
            Name::Suffixed(suffix) => format!("{mnemonic}{suffix}"),
            Name::Replaced(name) => name.clone(),
        };
        let operands = match self.form {
            Form::Same => operands.to_owned(),
            Form::NewDestination { register, bits } => {
                format!("{}, {operands}", register_name(register, bits))
            }
            Form::Pair { first } => format!("{}, {operands}", register_name(first, 64)),
            Form::ConditionalCompare { otherwise } => {
                let flags = [(8, "of"), (4, "sf"), (2, "zf"), (1, "cf")].into_iter();
                let set: Vec<&str> = flags
                    .filter_map(|(bit, flag)| (otherwise & bit != 0).then_some(flag))
                    .collect();
                format!("{{dfv={}}} {operands}", set.join(","))
            }
            Form::AbsoluteJump { target } => return format!("jmpabs {target:#x}"),
        };
        let pieces = operands.split_inclusive(|c: char| !c.is_ascii_alphanumeric());
        let operands: String = pieces
            .map(|piece| self.renamed(piece).unwrap_or_else(|| piece.to_owned()))
            .collect();
        format!("{mnemonic} {operands}").trim_end().to_owned()
    }

    /// A piece of text that starts with a numbered register, with the one that it stands for.
    fn renamed(&self, piece: &str) -> Option<String> {
        let numbered = piece.strip_prefix('r')?;
        let rest = numbered.trim_start_matches(|c: char| c.is_ascii_digit());
        let number: usize = numbered[..numbered.len() - rest.len()].parse().ok()?;
        Some(format!("r{}{rest}", self.registers.get(number)?))
    }
}
