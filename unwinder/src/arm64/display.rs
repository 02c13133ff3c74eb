use core::fmt;

use super::{Bank, Code, Save};

impl Code {
    /// Microsoft's name for the code, in lower case.
    pub fn name(&self) -> &'static str {
        match self {
            Self::AllocS(_) => "alloc_s",
            Self::AllocM(_) => "alloc_m",
            Self::AllocL(_) => "alloc_l",
            Self::AllocZ(_) => "alloc_z",
            Self::SaveR19R20X(_) => "save_r19r20_x",
            Self::SaveFplr(Save {
                pre_indexed: false, ..
            }) => "save_fplr",
            Self::SaveFplr(_) => "save_fplr_x",
            Self::SaveReg(save) => match (save.bank, save.second.is_some(), save.pre_indexed) {
                (Bank::X, false, false) => "save_reg",
                (Bank::X, false, true) => "save_reg_x",
                (Bank::X, true, false) => "save_regp",
                (Bank::X, true, true) => "save_regp_x",
                (_, false, false) => "save_freg",
                (_, false, true) => "save_freg_x",
                (_, true, false) => "save_fregp",
                (_, true, true) => "save_fregp_x",
            },
            Self::SaveLrpair(_) => "save_lrpair",
            Self::SaveAnyReg(_) => "save_any_reg",
            Self::SaveZreg { .. } => "save_zreg",
            Self::SavePreg { .. } => "save_preg",
            Self::SaveNext => "save_next",
            Self::SetFp => "set_fp",
            Self::AddFp(_) => "add_fp",
            Self::Nop => "nop",
            Self::End => "end",
            Self::EndC => "end_c",
            Self::PacSignLr => "pac_sign_lr",
            Self::TrapFrame => "trap_frame",
            Self::MachineFrame => "machine_frame",
            Self::Context => "context",
            Self::EcContext => "ec_context",
            Self::ClearUnwoundToCall => "clear_unwound_to_call",
            Self::ReservedNop(_) => "reserved",
            Self::Invalid(_) => "invalid",
        }
    }
}

impl fmt::Display for Code {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())?;
        match *self {
            Self::AllocS(n) | Self::AllocM(n) | Self::AllocL(n) | Self::AddFp(n) => {
                write!(f, " {n}")
            }
            Self::AllocZ(n) => write!(f, " {n} * VL"),
            Self::SaveZreg { register, offset } => {
                write!(f, " z{register}, [sp, #{offset}, mul vl]")
            }
            Self::SavePreg { register, offset } => {
                write!(f, " p{register}, [sp, #{offset}, mul vl]")
            }
            Self::ReservedNop(first) | Self::Invalid(first) => write!(f, " {first:#04x}"),
            _ => self.save().map_or(Ok(()), |save| write!(f, " {save}")),
        }
    }
}

/// The operands of the store, as in `x19, x20, [sp, #-16]!`.
impl fmt::Display for Save {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for number in core::iter::once(self.first).chain(self.second) {
            match (self.bank, number) {
                (Bank::X, 30) => f.write_str("lr, "),
                (Bank::X, _) => write!(f, "x{number}, "),
                (Bank::D, _) => write!(f, "d{number}, "),
                (Bank::Q, _) => write!(f, "q{number}, "),
            }?;
        }
        if self.pre_indexed {
            write!(f, "[sp, #-{}]!", self.offset)
        } else {
            write!(f, "[sp, #{}]", self.offset)
        }
    }
}
