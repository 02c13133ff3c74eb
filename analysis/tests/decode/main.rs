//! The decoders, on instructions whose operations are written out, and on random bytes.

mod any_bytes;
mod exercise;
mod tables;
