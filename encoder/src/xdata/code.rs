//! One unwind code of ARM64 or ARM.

use std::{
    fmt::{Display, Write},
    rc::Rc,
};

/// The bytes of the longest code, a reserved one of ARM64.
const LONGEST_CODE: usize = 5;

/// An encoded unwind code. It is copied into each epilog and record, so a copy allocates nothing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Code {
    /// Its row in the coverage matrix.
    pub name: &'static str,
    bytes: [u8; LONGEST_CODE],
    length: usize,
    /// Its registers in full, then its size or offset in bytes.
    operands: Option<Rc<String>>,
}

impl Code {
    /// The code whose bytes are the low `length` of `value`. Codes are big-endian.
    pub fn new(name: &'static str, value: u32, length: usize) -> Self {
        Self::of_bytes(name, &value.to_be_bytes()[4 - length..])
    }

    pub fn of_bytes(name: &'static str, own: &[u8]) -> Self {
        let mut bytes = [0; LONGEST_CODE];
        bytes[..own.len()].copy_from_slice(own);
        Self {
            name,
            bytes,
            length: own.len(),
            operands: None,
        }
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    pub fn with(mut self, operand: impl Display) -> Self {
        let operands = Rc::make_mut(self.operands.get_or_insert_default());
        let separator = if operands.is_empty() { "" } else { ", " };
        write!(operands, "{separator}{operand}").expect("a string takes any text");
        self
    }

    pub fn with_all(self, operands: Vec<String>) -> Self {
        operands.into_iter().fold(self, Self::with)
    }

    /// The name, then the operands: `save_regp x19, x20, 16`.
    pub fn meaning(&self) -> String {
        match &self.operands {
            Some(operands) => [self.name, " ", operands].concat(),
            None => self.name.to_owned(),
        }
    }
}
