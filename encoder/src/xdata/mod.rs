//! The `.xdata` record, which has the same shape on ARM64 and ARM.

mod code;
mod pool;
mod record;

pub use code::Code;
pub use pool::PoolOptions;
pub use record::{ALWAYS, EncodedRecord, EpilogScope, LONGEST, Record};

/// Where the two formats of `.xdata` differ.
pub struct Format {
    /// The bytes in one unit of a length or offset.
    pub unit: u32,
    /// The lowest bit of the header's epilog count. The count of code words lies five above.
    pub count_bit: u32,
    /// The lowest bit of a scope's index.
    pub index_bit: u32,
    /// Fragments have the header's F bit and scopes have a condition, as on ARM. Otherwise
    /// fragments have this code between their own codes and their parent's.
    pub end_c: Option<fn() -> Code>,
    pub end: fn() -> Code,
    /// What compilers pad the codes with, besides zeros.
    pub padding: u8,
}
