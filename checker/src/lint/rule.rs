//! The rules. Their names are the causes of findings, and baselines store them.

use winunwind_model::Kind;

macro_rules! rules {
    ($($variant:ident $name:literal $kind:ident,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Rule {
            $($variant,)*
        }

        impl Rule {
            #[cfg(test)]
            pub const ALL: &[Rule] = &[$(Rule::$variant),*];

            pub const fn name(self) -> &'static str {
                match self { $(Rule::$variant => $name),* }
            }

            pub const fn kind(self) -> Kind {
                match self { $(Rule::$variant => Kind::$kind),* }
            }
        }
    };
}

impl Rule {
    /// A case's table is built by the harness, so only the faults of a record or word are in it.
    pub const fn shows_in_a_case(self) -> bool {
        use Rule::*;
        !matches!(
            self,
            TableShape
                | EntryOrder
                | EntryOverlap
                | EntryRange
                | EmptyEntry
                | Alignment
                | CutOff
                | Handler
        )
    }
}

rules! {
    TableShape "table-shape" MalformedTable,
    EntryOrder "entry-order" MalformedTable,
    EntryOverlap "entry-overlap" MalformedTable,
    EntryRange "entry-range" MalformedTable,
    Alignment "alignment" MalformedTable,
    CutOff "cut-off" MalformedTable,
    Version "version" MalformedTable,
    Payload "payload" MalformedTable,
    InvalidCode "invalid-code" MalformedTable,
    CodeOrder "code-order" MalformedTable,
    FrameRegister "frame-register" MalformedTable,
    ChainFlags "chain-flags" MalformedTable,
    ChainFrame "chain-frame" MalformedTable,
    ChainLength "chain-length" MalformedTable,
    EpilogList "epilog-list" MalformedTable,
    EpilogRange "epilog-range" MalformedTable,
    Handler "handler" MalformedTable,
    PackedWord "packed-word" MalformedTable,
    EmptyEntry "empty-entry" SuspectTable,
    Unsupported "unsupported" SuspectTable,
    ReservedBits "reserved-bits" SuspectTable,
    ReservedCode "reserved-code" SuspectTable,
    PrologSize "prolog-size" SuspectTable,
    UnusedFrame "unused-frame" SuspectTable,
    UnalignedBase "unaligned-base" SuspectTable,
    EarlySave "early-save" SuspectTable,
    ChainCodes "chain-codes" SuspectTable,
    EpilogOverlap "epilog-overlap" SuspectTable,
    InheritedFlags "inherited-flags" SuspectTable,
    UselessCode "useless-code" SuspectTable,
    PackedFrame "packed-frame" SuspectTable,
    WindowsDiffers "windows-differs" WindowsDiffers,
}
