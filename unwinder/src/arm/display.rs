use core::fmt;

use super::{Code, Width};
use crate::bytes::bit;

const REGISTER_NAMES: [&str; 16] = [
    "r0", "r1", "r2", "r3", "r4", "r5", "r6", "r7", "r8", "r9", "r10", "r11", "r12", "sp", "lr",
    "pc",
];

fn suffix(width: Width) -> &'static str {
    match width {
        Width::Narrow => "",
        Width::Wide => ".w",
    }
}

/// Writes the registers of `mask`, with runs of r0 to r12 as ranges.
fn write_list(f: &mut fmt::Formatter<'_>, mask: u16) -> fmt::Result {
    let has = |number: usize| bit(mask.into(), number as u32);
    let mut separator = "";
    for (number, name) in REGISTER_NAMES
        .iter()
        .enumerate()
        .filter(|&(number, _)| has(number))
    {
        if number == 0 || !has(number - 1) {
            write!(f, "{separator}{name}")?;
            separator = ", ";
        } else if !has(number + 1) {
            write!(f, "-{name}")?;
        }
    }
    Ok(())
}

/// The instruction of an epilog, with `.w` where the code says that it has 32 bits.
impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::AddSp { size, width } => write!(f, "add{} sp, #{size}", suffix(width)),
            Self::Pop { mask, width } => {
                write!(f, "pop{} {{", suffix(width))?;
                write_list(f, mask)?;
                f.write_str("}")
            }
            Self::MovSp(number) => {
                write!(
                    f,
                    "mov sp, {}",
                    REGISTER_NAMES.get(usize::from(number)).unwrap_or(&"?")
                )
            }
            Self::Vpop { first, last } if first == last => write!(f, "vpop {{d{first}}}"),
            Self::Vpop { first, last } => write!(f, "vpop {{d{first}-d{last}}}"),
            Self::LoadLr(size) => write!(f, "ldr.w lr, [sp], #{size}"),
            Self::Nop(width) => write!(f, "nop{}", suffix(width)),
            Self::End(Some(width)) => write!(f, "end + nop{}", suffix(width)),
            Self::End(None) => f.write_str("end"),
            Self::OldTrapFrame => f.write_str("old_trap_frame"),
            Self::MachineFrame => f.write_str("machine_frame"),
            Self::Context => f.write_str("context"),
            Self::TrapFrame => f.write_str("trap_frame"),
            Self::RedZone => f.write_str("red_zone"),
            Self::Invalid(value) => write!(f, "invalid {value:#04x}"),
        }
    }
}
