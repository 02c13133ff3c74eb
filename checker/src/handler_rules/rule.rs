//! The rules. Their names are the causes of findings, and baselines store them.

use winunwind_model::Kind;

macro_rules! rules {
    ($($variant:ident $name:literal $kind:ident $heading:literal $help:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Rule {
            $(#[doc = $heading] $variant,)*
        }

        impl Rule {
            pub const ALL: &[Rule] = &[$(Rule::$variant),*];

            pub const fn name(self) -> &'static str {
                match self { $(Rule::$variant => $name),* }
            }

            pub const fn kind(self) -> Kind {
                match self { $(Rule::$variant => Kind::$kind),* }
            }

            /// The heading of the group of its findings.
            pub const fn heading(self) -> &'static str {
                match self { $(Rule::$variant => $heading),* }
            }

            /// What to change.
            pub const fn help(self) -> &'static str {
                match self { $(Rule::$variant => $help),* }
            }
        }
    };
}

rules! {
    Unreadable "unreadable-data" WrongHandlerData
        "A handler's data has a wrong count, pointer or header"
        "Make each count the number of its rows, and each pointer the RVA of its first row \
         (`label@IMGREL`, or `imagerel label` in MASM).",
    ShortCount "short-count" SuspectHandlerData
        "A scope follows the last one that its table counts"
        "Make the table's first word the number of its scopes.",
    ForeignRange "foreign-range" WrongHandlerData
        "A guarded range is not code of its function"
        "Put both labels of the range inside the function that the table belongs to, the start \
         before the end.",
    ForeignTarget "foreign-target" WrongHandlerData
        "An exception would resume where no code of its function starts"
        "Name the label of the block that takes the exception. It runs on the function's frame, so \
         it must lie inside that function.",
    BadFunclet "bad-funclet" WrongHandlerData
        "A filter, cleanup or catch is not the start of a routine of its function"
        "Name the first instruction of the funclet. If it makes a frame, it needs a table entry of \
         its own, and a catch funclet needs its parent's handler.",
    BadType "bad-type" WrongHandlerData
        "A catch names no type descriptor"
        "Give the RVA of the caught type's descriptor, or 0 for `catch (...)`.",
    BadAction "bad-action" WrongHandlerData
        "A call site's action lies outside the table of actions"
        "Give the offset of the first action plus 1, or 0 for a site that only cleans up.",
    Unsorted "unsorted-map" WrongHandlerData
        "A handler's map is out of order"
        "Sort the rows by address. The handler stops at the first row that lies past the call.",
    BadState "bad-state" WrongHandlerData
        "A C++ state is out of range"
        "Number the states from 0, give each a row in the unwind map, and let each lead to a lower \
         one or to -1.",
    Passes "missing-pass" WrongHandlerData
        "A handler is not called in the pass that its table needs"
        "Declare the handler with `@except` if it catches, and with `@unwind` if it cleans up: \
         `.seh_handler NAME, @except, @unwind` serves both.",
    Cookie "cookie-place" WrongHandlerData
        "The handler looks for the GS cookie where the code does not keep it"
        "Make the handler's data name the slot that the prolog stores the cookie in. As it is, any \
         exception that passes this function ends the process.",
    CookieUnseen "cookie-unseen" SuspectHandlerData
        "The handler checks a GS cookie that the function is not seen to store"
        "Store the cookie before the first call, or use the handler that checks none.",
    OnlyCallLost "only-call-lost" WrongHandlerData
        "The only call that a scope guards returns outside it"
        "Put a `nop` after the call, inside the scope. Windows goes by the return address, which \
         must lie in the scope, after the prolog and before any epilog.",
    CallLost "call-lost" SuspectHandlerData
        "A guarded call returns where its handler does not see it"
        "If the callee can throw, put a `nop` after the call, inside the guarded range. Windows \
         goes by the return address, which must lie in that range, after the prolog and before any \
         epilog.",
    IdleState "idle-state" SuspectHandlerData
        "No call can be in a C++ state"
        "Let the state start before the first call that it guards, and end after the return \
         address of the last.",
    SplitInstruction "split-instruction" SuspectHandlerData
        "A guarded range starts or ends inside an instruction"
        "Use labels for the range's start and end, in place of fixed offsets.",
    Nesting "nesting" SuspectHandlerData
        "Guarded blocks do not nest, the inner one first"
        "List an inner block before the block around it. The handler takes the first that fits.",
}
