use core::marker::PhantomData;

use crate::bytes::u32_at;
use crate::{Arch, Error, Image};

/// A `__try` block, or a part of one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct CScope {
    /// The RVA of its first instruction, without the Thumb bit.
    pub begin: u32,
    /// The RVA just past its last, without the Thumb bit.
    pub end: u32,
    /// What guards it.
    pub kind: CScopeKind,
}

/// What guards a [`CScope`]. The RVAs are as stored, so with the Thumb bit on ARM.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum CScopeKind {
    /// `__except`.
    Except {
        /// The routine that the search pass asks; `None` takes every exception.
        filter: Option<u32>,
        /// The block at which execution resumes.
        target: u32,
    },
    /// `__finally`.
    Finally {
        /// The routine that the unwind pass calls.
        handler: u32,
    },
}

/// The data of `__C_specific_handler`.
///
/// ```
/// use winunwind::dispatch::{CScopeKind, CScopeTable};
/// use winunwind::{Image, X64};
///
/// let data = [1_u32, 0x1010, 0x1020, 1, 0x1030].map(u32::to_le_bytes);
/// let table = CScopeTable::<X64>::parse(&Image::mapped(data.as_flattened()), 0)?;
/// let scope = table.covering(0x1018).next().unwrap();
/// assert_eq!(scope.kind, CScopeKind::Except { filter: None, target: 0x1030 });
/// assert_eq!(table.covering(0x1020).next(), None);
/// # Ok::<(), winunwind::Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
pub struct CScopeTable<'a, A> {
    rows: &'a [[[u8; 4]; 4]],
    arch: PhantomData<A>,
}

impl<'a, A: Arch> CScopeTable<'a, A> {
    /// Reads the table at `rva`, which is the handler's [`data_rva`](crate::Handler::data_rva).
    ///
    /// # Errors
    /// If it is cut off.
    pub fn parse(image: &Image<'a>, rva: u32) -> Result<Self, Error> {
        let bytes = image.bytes_at(rva);
        let rows = u32_at(bytes, 0)
            .and_then(|count| bytes[4..].as_chunks().0.as_chunks().0.get(..count as usize))
            .ok_or(Error::TruncatedRecord { rva })?;
        Ok(Self {
            rows,
            arch: PhantomData,
        })
    }

    /// All the scopes, inner ones first.
    pub fn scopes(&self) -> impl ExactSizeIterator<Item = CScope> + use<'a, A> {
        self.rows.iter().map(|row| {
            let [begin, end, handler, target] = row.map(u32::from_le_bytes);
            let kind = match (handler, target) {
                (_, 0) => CScopeKind::Finally { handler },
                (1, _) => CScopeKind::Except {
                    filter: None,
                    target,
                },
                _ => CScopeKind::Except {
                    filter: Some(handler),
                    target,
                },
            };
            CScope {
                begin: begin & A::CODE_MASK,
                end: end & A::CODE_MASK,
                kind,
            }
        })
    }

    /// The scopes that cover `rva`, innermost first. For a frame, that is the RVA of its
    /// [`lookup_address`](crate::Registers::lookup_address).
    pub fn covering(&self, rva: u32) -> impl Iterator<Item = CScope> + use<'a, A> {
        self.scopes()
            .filter(move |scope| (scope.begin..scope.end).contains(&rva))
    }
}
