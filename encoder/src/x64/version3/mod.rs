//! Version 3 of x64's unwind data, which lists each epilog and knows APX's registers.

mod operation;
mod record;

pub use operation::Operation;
pub use record::{
    Code, Encoded, Epilog, LARGEST_PAYLOAD, MOST_EPILOGS, MOST_OPERATIONS, Record, Style,
    Unencodable,
};
