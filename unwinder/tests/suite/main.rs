//! Tests on bytes written from the format's description. The sweep in the harness is the test by
//! execution; these pin what it cannot reach, above all damaged data.

mod any_bytes;
mod arm;
mod arm64;
mod context_records;
mod dispatch;
mod fixture;
mod modules;
mod pe;
mod tables;
mod text;
mod transcript;
mod walk;
mod x64;
mod x64_epilogs;
mod x64_version3;
mod xdata;
