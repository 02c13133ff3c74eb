//! The header, epilog scopes and codes of an `.xdata` record.

use winunwind_model::Described;

use super::{Code, Format, PoolOptions, pool::Pool};
use crate::{Overflow, described};

/// The condition of an ARM epilog that has none.
pub const ALWAYS: u8 = 14;
/// The most units of code that one record covers.
pub const LONGEST: u32 = (1 << 18) - 1;

/// A described epilog.
#[derive(Clone, Copy, Debug)]
pub struct EpilogScope<'a> {
    /// In bytes from the start of the entry.
    pub offset: u32,
    /// Up to and with the end code.
    pub codes: &'a [Code],
    pub condition: u8,
}

/// A record up to its handler.
#[derive(Clone, Debug, Default)]
pub struct Record<'a> {
    /// The bytes of code that it covers.
    pub length: u32,
    /// The sequence at index 0, up to and with its end code.
    pub body_codes: Vec<Code>,
    pub scopes: Vec<EpilogScope<'a>>,
    /// The E bit: the header stands for the one epilog, which ends with the entry.
    pub single_epilog: bool,
    /// ARM's F bit: there is no prolog.
    pub fragment: bool,
    /// The X bit: a handler follows.
    pub has_handler: bool,
    /// The extension word, even if it is not needed.
    pub extended: bool,
    pub pool: PoolOptions,
}

pub struct EncodedRecord {
    pub parts: Vec<Described>,
    pub has_extension_word: bool,
    /// How the codes were laid out, as rows of the coverage matrix.
    pub layouts: Vec<&'static str>,
}

fn word(value: u32, meaning: String) -> Described {
    described(value.to_le_bytes(), meaning)
}

impl Record<'_> {
    pub fn encode(mut self, format: &Format) -> Result<EncodedRecord, Overflow> {
        let largest_index = match self.single_epilog {
            true => 0xFFFF,
            false => u32::MAX >> format.index_bit,
        };
        let epilogs: Vec<&[Code]> = self.scopes.iter().map(|scope| scope.codes).collect();
        let body_codes = std::mem::take(&mut self.body_codes);
        let pool = Pool::new(
            format,
            self.pool,
            body_codes,
            &epilogs,
            largest_index as usize,
        );
        Overflow::check("an entry's length", self.length, LONGEST * format.unit)?;
        Overflow::check("the number of code words", pool.words, 0xFF)?;
        Overflow::check("the number of epilogs", self.scopes.len() as u32, 0xFFFF)?;
        for &index in &pool.indexes {
            Overflow::check("an epilog's index", index, largest_index)?;
        }

        let mut parts = self.header(format, &pool);
        let has_extension_word = parts.len() > 1;
        if !self.single_epilog {
            let scopes = self.scopes.iter().zip(pool.indexes);
            parts.extend(scopes.map(|(scope, index)| scope.encode(format, index)));
        }
        parts.extend(pool.parts);
        Ok(EncodedRecord {
            parts,
            has_extension_word,
            layouts: pool.layouts,
        })
    }

    /// The header, and the extension word if there is one.
    fn header(&self, format: &Format, pool: &Pool) -> Vec<Described> {
        let (length, single) = (self.length, self.single_epilog);
        let (key, count) = match single {
            true => ("index", pool.indexes.first().copied().unwrap_or(0)),
            false => ("epilogs", self.scopes.len() as u32),
        };
        let (x, e) = (u32::from(self.has_handler), u32::from(single));
        let mut header = (length / format.unit) | x << 20 | e << 21;
        let mut meaning = format!("length={length} X={x} E={e}");
        if format.end_c.is_none() {
            let f = u32::from(self.fragment);
            header |= f << 22;
            meaning += &format!(" F={f}");
        }
        let (words, words_bit) = (pool.words, format.count_bit + 5);
        let counts = format!("{key}={count} words={words}");
        let fits = count < 32 && words <= u32::MAX >> words_bit && count | words != 0;
        if fits && !self.extended {
            header |= count << format.count_bit | words << words_bit;
            return vec![word(header, format!("{meaning} {counts}"))];
        }
        let extension = word(count | words << 16, format!("extension: {counts}"));
        vec![word(header, meaning), extension]
    }
}

impl EpilogScope<'_> {
    fn encode(&self, format: &Format, index: u32) -> Described {
        let offset = self.offset;
        let mut value = (offset / format.unit) | index << format.index_bit;
        let mut meaning = format!("epilog: offset={offset} index={index}");
        if format.end_c.is_none() {
            value |= u32::from(self.condition) << 20;
            meaning += &format!(" condition={}", self.condition);
        }
        word(value, meaning)
    }
}
