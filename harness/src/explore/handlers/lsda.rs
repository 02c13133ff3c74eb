//! The call-site table of GCC's personality routines, which clang and rustc use for mingw too.

use super::{Pad, Reader};

const OMITTED: u8 = 0xFF;
const ULEB128: u8 = 0x01;
const UDATA4: u8 = 0x03;

pub(super) fn read(reader: &mut Reader<'_>, function: u32) -> Option<Vec<Pad>> {
    let _landing_pad_base = reader.byte().filter(|&encoding| encoding == OMITTED)?;
    if reader.byte()? != OMITTED {
        let _type_table = uleb128(reader)?;
    }
    let field = match reader.byte()? {
        ULEB128 => uleb128,
        UDATA4 => |reader: &mut Reader<'_>| reader.word(),
        _ => return None,
    };
    let end = uleb128(reader)?.checked_add(reader.at)?;
    let mut pads = Vec::new();
    while reader.at < end {
        let (start, length, landing) = (field(reader)?, field(reader)?, field(reader)?);
        let _action = uleb128(reader)?;
        let start = reader.code(function.checked_add(start)?)?;
        if landing != 0 {
            let target = reader.code(function.checked_add(landing)?)?;
            pads.push(Pad::landing(target, start..start.checked_add(length)?));
        }
    }
    (reader.at == end).then_some(pads)
}

fn uleb128(reader: &mut Reader<'_>) -> Option<u32> {
    let mut value = 0;
    for shift in (0..32).step_by(7) {
        let byte = reader.byte()?;
        value |= u32::from(byte & 0x7F) << shift;
        if byte & 0x80 == 0 {
            return Some(value);
        }
    }
    None
}
