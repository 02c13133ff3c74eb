//! The function table and the handlers' data, on images that are laid out here byte by byte.

mod image;
mod rules;
mod table;
