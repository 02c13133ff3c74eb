//! What release 0.1.0 promised: its files still open and mean the same, and its callers compile.

mod interface;
mod stored;
