//! Epilog descriptors: where each epilog lies, and which operations it undoes.

use super::code::{Codes, Offsets, Pool};
use crate::bytes::u16_at;

/// An epilog descriptor as it is stored.
#[derive(Clone, Copy, Debug)]
pub(super) struct Descriptor<'a> {
    flags: u8,
    /// From the epilog before it; for the first, from the entry's start, or its end if negative.
    position: i16,
    /// `None` if it inherits those of the descriptor before it.
    pub(super) steps: Option<Steps<'a>>,
}

/// The part of a descriptor that later ones may inherit.
#[derive(Clone, Copy, Debug)]
pub(super) struct Steps<'a> {
    flags: u8,
    pool_index: u16,
    last_instruction: u16,
    offsets: Offsets<'a>,
}

impl<'a> Descriptor<'a> {
    /// Takes a descriptor off the front of `bytes`.
    pub(super) fn split_off(bytes: &mut &'a [u8]) -> Option<Self> {
        let first = *bytes.split_off_first()?;
        let position = u16_at(bytes.split_off(..2)?, 0)?.cast_signed();
        let (flags, count) = (first & 7, first >> 3);
        let wide = flags & Epilog::LARGE != 0;
        let steps = match count {
            0 => None,
            _ => Some(Steps {
                flags,
                pool_index: u16_at(bytes.split_off(..2)?, 0)?,
                last_instruction: Offsets::split_off(bytes, 1, wide)?.next()?,
                offsets: Offsets::split_off(bytes, count, wide)?,
            }),
        };
        Some(Self {
            flags,
            position,
            steps,
        })
    }
}

/// An epilog of a [`Record`](super::Record), with its place and what it inherits worked out.
#[derive(Clone, Copy, Debug)]
pub struct Epilog<'a> {
    start: i64,
    descriptor: Descriptor<'a>,
    steps: Steps<'a>,
    pool: Pool<'a>,
}

impl<'a> Epilog<'a> {
    /// The flag of an epilog that goes back to the parent fragment, and does not return.
    pub const TO_PARENT: u8 = 1;
    /// The flag of a descriptor whose offsets have two bytes.
    pub const LARGE: u8 = 2;

    /// The epilogs that `descriptors` list, in an entry of `length` bytes.
    pub(super) fn all(
        mut descriptors: &'a [u8],
        pool: Pool<'a>,
        length: u32,
    ) -> impl Iterator<Item = Self> {
        let mut previous: Option<Self> = None;
        core::iter::from_fn(move || {
            let descriptor = Descriptor::split_off(&mut descriptors)?;
            let origin = match previous {
                Some(previous) => previous.start,
                None if descriptor.position < 0 => length.into(),
                None => 0,
            };
            previous = Some(Self {
                start: origin + i64::from(descriptor.position),
                descriptor,
                steps: descriptor.steps.or(previous.map(|it| it.steps))?,
                pool,
            });
            previous
        })
    }

    /// Its offset from the entry's start. A damaged record can put it outside the entry.
    pub fn start(&self) -> i64 {
        self.start
    }

    /// The offset of its `ret` or `jmp`, from its own start.
    pub fn last_instruction(&self) -> u16 {
        self.steps.last_instruction
    }

    /// The position as its descriptor stores it.
    pub fn position(&self) -> i16 {
        self.descriptor.position
    }

    /// Whether it takes its operations and flags from the nearest descriptor before it that has any.
    pub fn inherits(&self) -> bool {
        self.descriptor.steps.is_none()
    }

    /// The three flag bits that hold for it.
    pub fn flags(&self) -> u8 {
        self.steps.flags
    }

    /// The three flag bits of its own descriptor. One that inherits should repeat
    /// [`flags`](Self::flags), but not every producer does.
    pub fn stored_flags(&self) -> u8 {
        self.descriptor.flags
    }

    /// Whether it leaves the parent fragment's frame standing.
    pub fn goes_to_parent(&self) -> bool {
        self.flags() & Self::TO_PARENT != 0
    }

    /// Its codes, in the order of its instructions.
    pub fn codes(&self) -> Codes<'a> {
        Codes {
            pool: self.pool,
            index: self.steps.pool_index.into(),
            offsets: self.steps.offsets,
        }
    }

    /// How many of its bytes lie before `offset`, if that offset of the entry is in the epilog.
    pub(super) fn progress_at(&self, offset: u32) -> Option<u16> {
        let done = u16::try_from(i64::from(offset) - self.start).ok()?;
        (done <= self.last_instruction()).then_some(done)
    }
}
