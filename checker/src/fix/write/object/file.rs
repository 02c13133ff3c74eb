//! A COFF object, in either of its two formats, to which sections and symbols can be added.

use std::collections::BTreeMap;

use object::{
    LittleEndian as LE, pe,
    read::coff::{CoffFile, CoffHeader, Symbol},
};

use super::super::{
    WriteError, Written,
    bytes::{self, section},
};

const RELOCATION_SIZE: usize = 10;
const MOST_SECTIONS: usize = 0xFEFF;
const IS_COMDAT: u32 = 0x1000;
const ALIGNED_TO_4: u32 = 0x30_0000;
/// The first relocation holds their count.
const MANY_RELOCATIONS: u32 = 0x100_0000;
const SELECT_ANY: u8 = 2;
const SELECT_ASSOCIATIVE: u8 = 5;
const STATIC: u8 = 3;
const DAMAGED: WriteError = WriteError::Damaged("its sections or symbols cannot be read");

/// On what it depends whether a linker keeps a section.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Comdat {
    No,
    Leader,
    /// It goes with the section that has this index.
    With(usize),
}

#[derive(Clone, Copy)]
pub(super) struct Relocation {
    pub offset: u32,
    pub symbol: u32,
    pub kind: u16,
}

#[derive(Default)]
pub(super) struct Contents {
    pub data: Vec<u8>,
    pub relocations: Vec<Relocation>,
}

/// Where the two formats differ.
#[derive(Clone, Copy)]
struct Format {
    header_size: usize,
    symbol_size: usize,
    /// The place of the section count in the header.
    section_count: usize,
    /// The place of the symbol table's offset in the header. The count of symbols follows it.
    symbols: usize,
}

const ORDINARY: Format = Format {
    header_size: 20,
    symbol_size: 18,
    section_count: 2,
    symbols: 8,
};
const BIG: Format = Format {
    header_size: 56,
    symbol_size: 20,
    section_count: 44,
    symbols: 48,
};

impl Format {
    /// The bytes of a section's number, in the header and in a symbol.
    const fn number_size(self) -> usize {
        self.symbol_size - 16
    }
}

struct Section<'a> {
    header: Vec<u8>,
    name: Vec<u8>,
    comdat: Comdat,
    /// The symbol that stands for it, which has the record that repeats its size.
    symbol: Option<usize>,
    /// The other symbols that lie in it, with their names.
    labels: Vec<(usize, &'a [u8])>,
}

pub(super) struct Object<'a> {
    file: &'a [u8],
    format: Format,
    sections: Vec<Section<'a>>,
    old_section_count: usize,
    symbols: Vec<u8>,
    /// With the size that starts it.
    strings: Vec<u8>,
    /// Where the old symbols and strings lie.
    tables: std::ops::Range<usize>,
    edited: BTreeMap<usize, Contents>,
}

impl<'a> Object<'a> {
    pub fn parse(file: &'a [u8]) -> Written<Self> {
        match object::FileKind::parse(file) {
            Ok(object::FileKind::CoffBig) => {
                Self::parse_as::<pe::AnonObjectHeaderBigobj>(file, BIG)
            }
            _ => {
                let header_size = ORDINARY.header_size + usize::from(bytes::half(file, 16)?);
                Self::parse_as::<pe::ImageFileHeader>(
                    file,
                    Format {
                        header_size,
                        ..ORDINARY
                    },
                )
            }
        }
    }

    fn parse_as<Header: CoffHeader>(file: &'a [u8], format: Format) -> Written<Self> {
        let parsed = CoffFile::<_, Header>::parse(file).map_err(|_| DAMAGED)?;
        let table = parsed.coff_symbol_table();
        let section = |header: &pe::ImageSectionHeader| {
            let is_comdat = header
                .characteristics
                .get(LE)
                .contains(pe::IMAGE_SCN_LNK_COMDAT);
            Ok(Section {
                header: object::bytes_of(header).to_vec(),
                name: header.name(table.strings()).map_err(|_| DAMAGED)?.to_vec(),
                comdat: if is_comdat {
                    Comdat::Leader
                } else {
                    Comdat::No
                },
                symbol: None,
                labels: Vec::new(),
            })
        };
        let mut sections: Vec<Section<'_>> = parsed
            .coff_section_table()
            .iter()
            .map(section)
            .collect::<Written<_>>()?;
        let start = bytes::size(file, format.symbols)?;
        let symbols = bytes::slice(file, start, table.len() * format.symbol_size)?;
        for (index, symbol) in table.iter() {
            let Some(section) = symbol.section().and_then(|it| sections.get_mut(it.0 - 1)) else {
                continue;
            };
            if section.symbol.is_some() || !symbol.has_aux_section() || symbol.value() != 0 {
                section
                    .labels
                    .push((index.0, symbol.name(table.strings()).map_err(|_| DAMAGED)?));
                continue;
            }
            section.symbol = Some(index.0);
            let record = bytes::slice(
                symbols,
                (index.0 + 1) * format.symbol_size,
                format.symbol_size,
            )?;
            if section.comdat == Comdat::Leader && record[14] == SELECT_ASSOCIATIVE {
                let high = if format.symbol_size == BIG.symbol_size {
                    bytes::half(record, 16)?
                } else {
                    0
                };
                let number = usize::from(high) << 16 | usize::from(bytes::half(record, 12)?);
                section.comdat = Comdat::With(number.checked_sub(1).ok_or(DAMAGED)?);
            }
        }
        let strings = match start {
            0 => &[0; 4],
            _ => bytes::slice(
                file,
                start + symbols.len(),
                bytes::size(file, start + symbols.len())?.max(4),
            )?,
        };
        Ok(Self {
            file,
            format,
            old_section_count: sections.len(),
            sections,
            symbols: symbols.to_vec(),
            strings: strings.to_vec(),
            tables: start..start + symbols.len() + strings.len(),
            edited: BTreeMap::new(),
        })
    }

    pub fn section_count(&self) -> usize {
        self.sections.len()
    }

    pub fn name(&self, index: usize) -> &[u8] {
        &self.sections[index].name
    }

    pub fn identity(&self, index: usize) -> (Vec<u8>, Comdat) {
        (
            self.sections[index].name.clone(),
            self.sections[index].comdat,
        )
    }

    /// The end of `name` from its `$` on, if the COMDAT `index` is named after its function.
    pub fn gnu_suffix<'n>(&self, index: usize, name: &'n [u8]) -> Option<&'n [u8]> {
        let suffix = &name[name.iter().position(|&byte| byte == b'$')?..];
        let mut labels = self.sections[index].labels.iter();
        labels
            .any(|(_, label)| *label == &suffix[1..])
            .then_some(suffix)
    }

    /// What the input has in a section.
    pub fn original(&self, index: usize) -> Written<Contents> {
        let header = bytes::slice(
            self.file,
            self.format.header_size + index * section::SIZE,
            section::SIZE,
        )?;
        let (start, size) = (
            bytes::size(header, section::DATA)?,
            bytes::size(header, section::DATA_SIZE)?,
        );
        if start == 0 && size > 0 {
            return Err(WriteError::Damaged("a section of its table has no bytes"));
        }
        let mut first = bytes::size(header, section::RELOCATIONS)?;
        let mut count = usize::from(bytes::half(header, section::RELOCATION_COUNT)?);
        if count == 0xFFFF && bytes::word(header, section::FLAGS)? & MANY_RELOCATIONS != 0 {
            count = bytes::size(self.file, first)?.saturating_sub(1);
            first += RELOCATION_SIZE;
        }
        let address = bytes::word(header, section::ADDRESS)?;
        let rows =
            bytes::slice(self.file, first, count * RELOCATION_SIZE)?.chunks_exact(RELOCATION_SIZE);
        let relocations = rows.map(|row| {
            let offset = bytes::word(row, 0)?.wrapping_sub(address);
            Ok(Relocation {
                offset,
                symbol: bytes::word(row, 4)?,
                kind: bytes::half(row, 8)?,
            })
        });
        Ok(Contents {
            data: bytes::slice(self.file, start, size)?.to_vec(),
            relocations: relocations.collect::<Written<_>>()?,
        })
    }

    pub fn edit(&mut self, index: usize) -> Written<&mut Contents> {
        if !self.edited.contains_key(&index) {
            self.edited.insert(index, self.original(index)?);
        }
        Ok(self.edited.entry(index).or_default())
    }

    /// Takes the dead rows out of a table, with their relocations. Labels stay with their rows.
    pub fn remove_rows(&mut self, index: usize, row_size: usize, is_dead: &[bool]) -> Written<()> {
        let dead: Vec<usize> = (0..is_dead.len()).filter(|&row| is_dead[row]).collect();
        let is_live = |offset: usize| is_dead.get(offset / row_size) != Some(&true);
        let moved = |offset: usize| {
            let (row, within) = (
                offset / row_size,
                if is_live(offset) {
                    offset % row_size
                } else {
                    0
                },
            );
            (row - dead.partition_point(|&it| it < row)) * row_size + within
        };
        let contents = self.edit(index)?;
        let live = contents
            .data
            .iter()
            .enumerate()
            .filter(|&(offset, _)| is_live(offset));
        contents.data = live.map(|(_, &byte)| byte).collect();
        contents
            .relocations
            .retain(|it| is_live(it.offset as usize));
        for relocation in &mut contents.relocations {
            relocation.offset = moved(relocation.offset as usize) as u32;
        }
        for &(symbol, _) in &self.sections[index].labels {
            let value = symbol * self.format.symbol_size + 8;
            let offset = moved(bytes::size(&self.symbols, value)?);
            bytes::put_size(&mut self.symbols, value, offset)?;
        }
        Ok(())
    }

    /// Adds an empty section of read-only data, and gives its index.
    pub fn add_section(&mut self, name: &[u8], comdat: Comdat) -> Written<usize> {
        let index = self.sections.len();
        if index >= MOST_SECTIONS && self.format.symbol_size == ORDINARY.symbol_size {
            return Err(WriteError::TooManySections);
        }
        let mut header = vec![0; section::SIZE];
        if name.len() <= 8 {
            bytes::put(&mut header, 0, name)?;
        } else {
            let offset = self.add_string(name);
            bytes::put(&mut header, 0, &long_section_name(offset))?;
        }
        let flags = section::READ_ONLY_DATA
            | ALIGNED_TO_4
            | if comdat == Comdat::No { 0 } else { IS_COMDAT };
        bytes::put(&mut header, section::FLAGS, &flags.to_le_bytes())?;
        self.sections.push(Section {
            header,
            name: name.to_vec(),
            comdat,
            symbol: None,
            labels: Vec::new(),
        });
        self.edited.insert(index, Contents::default());
        self.section_symbol(index)?;
        Ok(index)
    }

    /// The index of the symbol at the start of a section, which is added if there is none.
    pub fn section_symbol(&mut self, index: usize) -> Written<u32> {
        if let Some(symbol) = self.sections[index].symbol {
            return bytes::narrow(symbol);
        }
        let size = self.format.symbol_size;
        let mut records = vec![0; 2 * size];
        let (name, comdat) = self.identity(index);
        match name.len() {
            ..=8 => bytes::put(&mut records, 0, &name)?,
            _ => bytes::put_size(&mut records, 4, self.add_string(&name))?,
        }
        bytes::put(
            &mut records,
            12,
            &(index + 1).to_le_bytes()[..self.format.number_size()],
        )?;
        bytes::put(&mut records, size - 2, &[STATIC, 1])?;
        let header = &self.sections[index].header;
        bytes::put(
            &mut records,
            size,
            bytes::slice(header, section::DATA_SIZE, 4)?,
        )?;
        bytes::put(
            &mut records,
            size + 4,
            bytes::slice(header, section::RELOCATION_COUNT, 2)?,
        )?;
        match comdat {
            Comdat::No => {}
            Comdat::Leader => records[size + 14] = SELECT_ANY,
            Comdat::With(leader) => {
                let [a, b, c, d] = bytes::narrow(leader + 1)?.to_le_bytes();
                bytes::put(
                    &mut records,
                    size + 12,
                    &[a, b, SELECT_ASSOCIATIVE, 0, c, d],
                )?;
            }
        }
        let symbol = self.symbols.len() / size;
        self.symbols.extend(records);
        self.sections[index].symbol = Some(symbol);
        bytes::narrow(symbol)
    }

    fn add_string(&mut self, text: &[u8]) -> usize {
        let offset = self.strings.len();
        self.strings.extend(text.iter().chain([&0]));
        offset
    }

    /// The old file with its body moved down by the new headers, then the edited sections, then
    /// the symbols.
    pub fn write(mut self) -> Written<Vec<u8>> {
        let Format {
            header_size,
            symbol_size,
            ..
        } = self.format;
        let body_start = header_size + self.old_section_count * section::SIZE;
        let body_end = if self.tables.end == self.file.len() {
            self.tables.start
        } else {
            self.file.len()
        };
        let distance = (self.sections.len() - self.old_section_count) * section::SIZE;
        let mut out = bytes::slice(self.file, 0, header_size)?.to_vec();
        out.resize(body_start + distance, 0);
        out.extend(self.file.get(body_start..body_end).ok_or(DAMAGED)?);

        for (index, section) in self.sections.iter_mut().enumerate() {
            let header = &mut section.header;
            for field in [section::DATA, section::RELOCATIONS, section::LINES] {
                bytes::shift(header, field, body_start, distance)?;
            }
            if let Some(contents) = self.edited.get(&index) {
                append_contents(&mut out, header, contents)?;
                if let Some(symbol) = section.symbol {
                    let record = (symbol + 1) * symbol_size;
                    bytes::put_size(&mut self.symbols, record, contents.data.len())?;
                    bytes::put(
                        &mut self.symbols,
                        record + 4,
                        &header[section::RELOCATION_COUNT..][..2],
                    )?;
                    // The checksum is optional, and the old one is of other bytes.
                    bytes::put_size(&mut self.symbols, record + 8, 0)?;
                }
            }
            bytes::put(&mut out, header_size + index * section::SIZE, header)?;
        }

        let count = self.sections.len().to_le_bytes();
        bytes::put(
            &mut out,
            self.format.section_count,
            &count[..self.format.number_size()],
        )?;
        let (start, strings_size) = (out.len(), self.strings.len());
        bytes::put_size(&mut out, self.format.symbols, start)?;
        bytes::put_size(
            &mut out,
            self.format.symbols + 4,
            self.symbols.len() / symbol_size,
        )?;
        bytes::put_size(&mut self.strings, 0, strings_size)?;
        out.extend(self.symbols);
        out.extend(self.strings);
        Ok(out)
    }
}

fn append_contents(out: &mut Vec<u8>, header: &mut [u8], contents: &Contents) -> Written<()> {
    let place = |out: &[u8], is_empty: bool| if is_empty { 0 } else { out.len() };
    out.resize(out.len().next_multiple_of(4), 0);
    bytes::put_size(header, section::ADDRESS, 0)?;
    bytes::put_size(header, section::DATA_SIZE, contents.data.len())?;
    bytes::put_size(header, section::DATA, place(out, contents.data.is_empty()))?;
    out.extend(&contents.data);

    let count = contents.relocations.len();
    let are_many = count >= 0xFFFF;
    let flags = bytes::word(header, section::FLAGS)? & !MANY_RELOCATIONS;
    bytes::put(
        header,
        section::FLAGS,
        &(flags | (u32::from(are_many) * MANY_RELOCATIONS)).to_le_bytes(),
    )?;
    bytes::put(
        header,
        section::RELOCATION_COUNT,
        &(count.min(0xFFFF) as u16).to_le_bytes(),
    )?;
    bytes::put_size(header, section::RELOCATIONS, place(out, count == 0))?;
    let counter = Relocation {
        offset: bytes::narrow(count + 1)?,
        symbol: 0,
        kind: 0,
    };
    for relocation in are_many
        .then_some(&counter)
        .into_iter()
        .chain(&contents.relocations)
    {
        out.extend(relocation.offset.to_le_bytes());
        out.extend(relocation.symbol.to_le_bytes());
        out.extend(relocation.kind.to_le_bytes());
    }
    Ok(())
}

/// How a section's header refers to a name in the string table: in decimal while seven digits do,
/// and then in base 64.
fn long_section_name(offset: usize) -> Vec<u8> {
    const DIGITS: &[u8; 64] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    if offset < 10_000_000 {
        return format!("/{offset}").into_bytes();
    }
    let digits = (0..6).rev().map(|place| DIGITS[offset >> (6 * place) & 63]);
    b"//".iter().copied().chain(digits).collect()
}
