//! The decoders, on instructions whose operations are written out, and on random bytes.

mod tables;
