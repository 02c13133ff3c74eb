//! The rows of the coverage matrix that ARM64 and ARM both have.

use winunwind_model::Region::{self, Body, Epilog, Leaf, Prolog};

use crate::FeatureInfo;

const EVERYWHERE: &[Region] = &[Prolog, Body, Epilog];
pub(crate) const AFTER_PROLOG: &[Region] = &[Body, Epilog];
pub(crate) const IN_BODY: &[Region] = &[Body];
pub(crate) const IN_EPILOG: &[Region] = &[Epilog];

/// A row that can occur in a prolog, a body and an epilog.
pub(crate) const fn row(name: &'static str, about: &'static str) -> FeatureInfo {
    FeatureInfo::new(name, about, EVERYWHERE)
}

const SHARED: &[FeatureInfo] = &[
    row("packed", "A packed word with Flag 1"),
    row(
        "packed, lr unsaved",
        "A packed frame that leaves lr in its register",
    ),
    row("packed, lr saved", "A packed frame that saves lr"),
    row(
        "packed, chained",
        "A packed frame that sets the frame pointer",
    ),
    row("packed, homed arguments", "A packed word with the H bit"),
    row(
        "packed, d registers",
        "A packed frame that saves d registers",
    ),
    row("xdata", "An .xdata record"),
    row(
        "extension word",
        "A record whose counts lie in a second header word",
    ),
    row("epilog in the header", "A record with the E bit"),
    row(
        "several epilogs",
        "A record with more than one epilog scope",
    ),
    row(
        "shared codes",
        "An epilog that uses the codes of another sequence",
    ),
    row(
        "overlapping codes",
        "An epilog whose codes start inside another code",
    ),
    row(
        "unterminated codes",
        "Codes that the end of their array ends",
    ),
    row("handler", "A record with a language handler"),
    row(
        "longest entry",
        "An entry whose length field is full, as in a split large function",
    ),
    row("late frame", "A prolog that follows code with no entry"),
    row("stack probe", "An allocation through __chkstk"),
    row("security cookie", "A frame that the cookie helpers extend"),
    row("dynamic allocation", "A body that moves SP"),
    row(
        "prolog cut after the SP copy",
        "A prolog whose codes stop at the frame register",
    ),
    row(
        "funclet",
        "A function that changes registers which its parent saved",
    ),
    FeatureInfo::new(
        "fragment",
        "A record for code that follows another's prolog",
        AFTER_PROLOG,
    ),
    FeatureInfo::new("leaf", "Code with no entry", &[Leaf]),
    FeatureInfo::new("tail call", "An epilog that ends in a jump", IN_EPILOG),
    FeatureInfo::new(
        "final call",
        "A call that is its entry's last instruction",
        IN_BODY,
    ),
    FeatureInfo::new(
        "undescribed epilog",
        "An epilog of one instruction, with no scope",
        IN_BODY,
    ),
    FeatureInfo::new(
        "trimmed epilog",
        "A first instruction that its scope leaves out",
        IN_BODY,
    ),
];

/// An architecture's `own` rows, and then the shared ones.
pub(crate) const fn with_shared<const N: usize>(own: &[FeatureInfo]) -> [FeatureInfo; N] {
    let mut all = [SHARED[0]; N];
    let (first, rest) = all.split_at_mut(own.len());
    first.copy_from_slice(own);
    rest.copy_from_slice(SHARED);
    all
}

pub(crate) const SHARED_ROWS: usize = SHARED.len();
