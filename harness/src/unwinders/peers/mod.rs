//! Other people's crates, each used as its documentation says. Both read x64 tables only.

mod framehop;
mod pe_unwind_info;

pub(super) use self::{framehop::Framehop, pe_unwind_info::PeUnwindInfo};
