//! An image on the wire: only its runs of bytes that are not zero.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Image, wire::Hex};

/// A run of one byte is written as a count from this length on.
const SHORTEST_RUN: usize = 24;
/// Keeps a damaged file from asking for gigabytes.
const LARGEST_IMAGE: u32 = 1 << 30;

#[derive(Serialize, Deserialize)]
pub(super) struct WireImage {
    base: Hex,
    size: u32,
    table: Table,
    #[serde(skip_serializing_if = "Option::is_none")]
    file: Option<String>,
    segments: Vec<Segment>,
}

#[derive(Serialize, Deserialize)]
struct Table {
    rva: u32,
    size: u32,
}

#[derive(Serialize, Deserialize)]
struct Segment {
    rva: u32,
    bytes: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    repeat: Option<u32>,
}

impl WireImage {
    pub(super) fn new(image: &Image) -> Self {
        Self {
            base: Hex(image.base),
            size: image.bytes.len() as u32,
            table: Table {
                rva: image.table.start,
                size: image.table.len() as u32,
            },
            file: image.file.clone(),
            segments: segments(&image.bytes),
        }
    }

    pub(super) fn decode(self) -> Result<Image, String> {
        if self.size > LARGEST_IMAGE {
            return Err(format!("an image of {} bytes is too large", self.size));
        }
        let mut bytes = vec![0; self.size as usize];
        for segment in self.segments {
            let unit = crate::hex::decode(&segment.bytes).map_err(|error| error.to_string())?;
            let length = unit
                .len()
                .saturating_mul(segment.repeat.unwrap_or(1) as usize);
            let place = bytes.get_mut(segment.rva as usize..);
            let place = place.and_then(|rest| rest.get_mut(..length));
            let place = place.ok_or("a segment lies outside its image")?;
            match unit[..] {
                [] => {}
                [byte] => place.fill(byte),
                _ => (place.chunks_mut(unit.len())).for_each(|part| part.copy_from_slice(&unit)),
            }
        }
        let end = self.table.rva.checked_add(self.table.size);
        let end = end.filter(|&end| end <= self.size);
        Ok(Image {
            base: self.base.0,
            bytes: Arc::new(bytes),
            table: self.table.rva..end.ok_or("a function table lies outside its image")?,
            file: self.file,
        })
    }
}

fn segments(bytes: &[u8]) -> Vec<Segment> {
    let mut segments = Vec::new();
    let mut add = |rva: usize, bytes: &[u8], repeat: Option<u32>| {
        if bytes.iter().any(|&byte| byte != 0) {
            let digits = bytes.iter().flat_map(|byte| [byte >> 4, byte & 0xF]);
            let digits = digits.filter_map(|digit| char::from_digit(digit.into(), 16));
            segments.push(Segment {
                rva: rva as u32,
                bytes: digits.collect(),
                repeat,
            });
        }
    };
    let (mut start, mut at) = (0, 0);
    for run in bytes.chunk_by(|a, b| a == b) {
        if run.len() >= SHORTEST_RUN {
            add(start, &bytes[start..at], None);
            add(at, &run[..1], Some(run.len() as u32));
            start = at + run.len();
        }
        at += run.len();
    }
    add(start, &bytes[start..], None);
    segments
}
