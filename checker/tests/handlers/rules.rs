//! The rules, on one function whose handler data is right, and on each way of making it wrong.

use std::{collections::BTreeSet, slice};

use proptest::{prelude::*, test_runner::RngSeed};
use winunwind_analysis::decode::Decoder;
use winunwind_checker::{
    handler_rules::{self, FunctionCode, HandlerVerdict, Rule, Unread},
    table::Table,
};
use winunwind_model::Arch;

use crate::{
    image::{Builder, SEARCH, TABLES, UNWIND, words},
    table::{HANDLERS, likely_words},
};

const BOTH: u8 = SEARCH | UNWIND;
const NONE: u32 = u32::MAX;

#[rustfmt::skip]
const CODE: &[u8] = &[
    0x48, 0x83, 0xEC, 0x38,                   // 0x00  sub rsp, 56
    0x48, 0x8B, 0x05, 0x00, 0x60, 0x00, 0x00, // 0x04  mov rax, [rip+cookie]
    0x48, 0x33, 0xC4,                         // 0x0b  xor rax, rsp
    0x48, 0x89, 0x44, 0x24, 0x28,             // 0x0e  mov [rsp+40], rax
    0xE8, 0x00, 0x20, 0x00, 0x00,             // 0x13  call
    0x90,                                     // 0x18  nop
    0xE8, 0x00, 0x20, 0x00, 0x00,             // 0x19  call
    0x90,                                     // 0x1e  nop
    0xE8, 0x00, 0x20, 0x00, 0x00,             // 0x1f  call
    0x48, 0x83, 0xC4, 0x38,                   // 0x24  add rsp, 56
    0xC3,                                     // 0x28  ret
    0x31, 0xC0,                               // 0x29  xor eax, eax
    0xEB, 0xF7,                               // 0x2b  jmp 0x24
];
const START: u32 = 0x1000;
const FIRST_CALL: u32 = 0x1013;
const SECOND_CALL: u32 = 0x1019;
const LAST_CALL: u32 = 0x101F;
const PAD: u32 = 0x1029;
const FUNCLET: u32 = 0x2000;
/// Another function.
const STRANGER: u32 = 0x2100;

fn outcome(handler: &str, passes: u8, data: &[u8], tables: &[u8]) -> HandlerVerdict {
    outcome_of((CODE, true), handler, passes, data, tables)
}

fn outcome_of(
    (code, is_whole): (&[u8], bool),
    handler: &str,
    passes: u8,
    data: &[u8],
    tables: &[u8],
) -> HandlerVerdict {
    let mut image = Builder::new();
    let handler = image.import(handler);
    image.put(START, code).put(TABLES, tables);
    image.guarded(START, passes, handler, data);
    image.entry(FUNCLET, FUNCLET + 0x20, &[1, 0, 0, 0]);
    let cxx = image.import("__CxxFrameHandler3");
    image.guarded(STRANGER, BOTH, cxx, &words(&[0x6000]));
    let module = image.module();
    let reached = START..START + CODE.len() as u32;
    let function = FunctionCode {
        start: START,
        code: slice::from_ref(&reached),
        data: &[],
        calls: &[FIRST_CALL, SECOND_CALL, LAST_CALL].map(|site| site..site + 5),
        is_whole,
    };
    let decoder = &mut Decoder::new(Arch::X64);
    handler_rules::check(&module, &Table::of(&module), function, decoder)
}

fn rules(outcome: HandlerVerdict) -> Vec<Rule> {
    outcome.violations.iter().map(|it| it.rule).collect()
}

/// Words that are right, and changes to them: an index, a new value, and the rule that it breaks.
struct Faults {
    handler: &'static str,
    /// The handler's data if it has no table elsewhere, and else that table.
    words: Vec<u32>,
    changes: Vec<(usize, u32, Option<Rule>)>,
}

impl Faults {
    fn outcome(&self, passes: u8, values: &[u32]) -> HandlerVerdict {
        match self.handler {
            "__CxxFrameHandler3" => {
                outcome(self.handler, passes, &words(&[TABLES]), &words(values))
            }
            _ => outcome(self.handler, passes, &words(values), &[]),
        }
    }

    #[track_caller]
    fn assert_found(&self) {
        assert_eq!(self.outcome(BOTH, &self.words).violations, []);
        for &(index, value, rule) in &self.changes {
            let mut values = self.words.clone();
            values[index] = value;
            let found = rules(self.outcome(BOTH, &values));
            assert_eq!(found.first(), rule.as_ref(), "word {index} is {value:#x}");
        }
    }
}

fn scope_faults() -> Faults {
    let inner = [FIRST_CALL, SECOND_CALL, FUNCLET, 0];
    let outer = [FIRST_CALL, LAST_CALL, 1, PAD];
    Faults {
        handler: "__C_specific_handler",
        words: [&[2][..], &inner, &outer].concat(),
        changes: vec![
            (0, 3, Some(Rule::Unreadable)),
            (0, 1, Some(Rule::ShortCount)),
            (1, STRANGER, Some(Rule::ForeignRange)),
            (2, 0x1004, Some(Rule::ForeignRange)),
            (1, 0x1010, Some(Rule::SplitInstruction)),
            // As LLVM writes it.
            (1, FIRST_CALL + 1, None),
            (2, FIRST_CALL + 5, Some(Rule::OnlyCallLost)),
            (6, SECOND_CALL + 5, Some(Rule::CallLost)),
            (6, PAD, Some(Rule::CallLost)),
            (5, SECOND_CALL, None),
            (2, LAST_CALL, None),
            (6, FIRST_CALL + 1, Some(Rule::Nesting)),
            (3, FUNCLET + 4, Some(Rule::BadFunclet)),
            (3, START, Some(Rule::BadFunclet)),
            (7, TABLES, Some(Rule::BadFunclet)),
            (8, PAD + 1, Some(Rule::ForeignTarget)),
            (8, STRANGER + 8, Some(Rule::ForeignTarget)),
            (8, START, Some(Rule::ForeignTarget)),
        ],
    }
}

fn cxx_faults() -> Faults {
    let at = |index: u32| TABLES + 4 * index;
    let parts: [&[u32]; 6] = [
        &[0x1993_0522, 3, at(10), 1, at(16), 4, at(26), 32, 0, 1],
        &[NONE, FUNCLET, 0, 0, 0, 0],
        &[1, 1, 2, 1, at(21)],
        &[8, at(34), 0, FUNCLET, 56],
        &[START, NONE, FIRST_CALL, 0, SECOND_CALL, 1, LAST_CALL, NONE],
        &[
            0x9999_9999,
            0x9999_9999,
            0,
            0,
            u32::from_le_bytes(*b".H\0\0"),
        ],
    ];
    Faults {
        handler: "__CxxFrameHandler3",
        words: parts.concat(),
        changes: vec![
            (0, 0x1993_0523, Some(Rule::Unreadable)),
            (1, 2, Some(Rule::BadState)),
            (2, 0, Some(Rule::Unreadable)),
            (5, 5, Some(Rule::Unreadable)),
            (12, 1, Some(Rule::BadState)),
            (11, FUNCLET + 1, Some(Rule::BadFunclet)),
            (16, 2, Some(Rule::BadState)),
            (19, 0, Some(Rule::Unreadable)),
            (22, at(33), Some(Rule::BadType)),
            (22, 0, None),
            (24, STRANGER, Some(Rule::BadFunclet)),
            (29, 3, Some(Rule::BadState)),
            (28, LAST_CALL, Some(Rule::Unsorted)),
            (32, STRANGER + 8, Some(Rule::ForeignRange)),
            (30, FIRST_CALL + 5, Some(Rule::CallLost)),
            (32, PAD, Some(Rule::CallLost)),
            (32, SECOND_CALL, Some(Rule::IdleState)),
        ],
    }
}

fn cookie_faults() -> Faults {
    Faults {
        handler: "__GSHandlerCheck_SEH",
        words: vec![1, FIRST_CALL, SECOND_CALL, 1, PAD, 40 | 1, 0, 16],
        changes: vec![
            (5, 48 | 1, Some(Rule::Cookie)),
            (5, 40 | 2, Some(Rule::Passes)),
            // The frame is aligned to 16 anyway.
            (5, 40 | 5, None),
        ],
    }
}

#[test]
fn faults_of_a_scope_table_are_found() {
    scope_faults().assert_found();
}

#[test]
fn faults_of_a_cxx_table_are_found() {
    cxx_faults().assert_found();
}

#[test]
fn faults_of_the_cookies_data_are_found() {
    cookie_faults().assert_found();
    let realigned = words(&[40 | 4, 0, 64]);
    let found = outcome("__GSHandlerCheck", BOTH, &realigned, &[]);
    assert_eq!(rules(found), [Rule::Cookie]);
}

#[test]
fn a_cookie_must_be_stored_as_its_handler_expects() {
    let with = |at: usize, byte: u8| {
        let mut code = CODE.to_vec();
        code[at] = byte;
        outcome_of((&code, true), "__GSHandlerCheck", BOTH, &words(&[40]), &[])
    };
    // It is mixed with rbp, of which nothing is known.
    assert_eq!(rules(with(0x0D, 0xC5)), [Rule::CookieUnseen]);
    let moved = with(0x12, 0x20).violations.remove(0);
    assert_eq!(moved.rva, 0x100E);
    let message = "the code keeps the cookie at offset 32 from the frame's base, but the \
                   handler's data says 40";
    assert_eq!(moved.message, message);
}

#[test]
fn each_block_needs_its_pass() {
    for faults in [scope_faults(), cxx_faults()] {
        for passes in [SEARCH, UNWIND] {
            assert_eq!(rules(faults.outcome(passes, &faults.words)), [Rule::Passes]);
        }
    }
    let except = cookie_faults();
    assert_eq!(rules(except.outcome(SEARCH, &except.words)), []);
}

#[test]
fn a_scope_may_end_at_a_return_address_if_its_block_goes_on() {
    let split = FIRST_CALL + 5;
    let with_second = |target| {
        let scopes = [2, FIRST_CALL, split, 1, PAD, split, LAST_CALL, 1, target];
        rules(outcome("__C_specific_handler", BOTH, &words(&scopes), &[]))
    };
    assert_eq!(with_second(PAD), []);
    assert_eq!(with_second(PAD + 2), [Rule::OnlyCallLost]);
}

#[test]
fn only_a_noexcept_function_may_name_states_that_it_lacks() {
    let with_flags = |flags| {
        let info = [0x1993_0522, 0, 0, 0, 0, 1, TABLES + 40, 32, 0, flags];
        let tables = words(&[&info[..], &[FIRST_CALL, 0]].concat());
        let found = outcome("__CxxFrameHandler3", BOTH, &words(&[TABLES]), &tables);
        rules(found).contains(&Rule::BadState)
    };
    assert!(!with_flags(5));
    assert!(with_flags(1));
}

#[test]
fn a_state_needs_no_call_where_faults_are_caught_too() {
    let mut faults = cxx_faults();
    faults.words[32] = SECOND_CALL;
    faults.words[9] = 0;
    assert_eq!(rules(faults.outcome(BOTH, &faults.words)), []);
}

#[test]
fn faults_of_a_compressed_table_are_found() {
    let found = |index: usize, byte: u8| {
        let parts: [&[u8]; 7] = [
            &[0x38],
            &words(&[TABLES + 13, TABLES + 21, TABLES + 36]),
            &[6, 0x0E, 0x00, 0x20, 0, 0, 5 << 3, 1 << 3],
            &[2, 2, 2, 4],
            &words(&[TABLES + 29]),
            &[2, 0x10, 0x00, 0x20, 0, 0, 0x29 << 1],
            &[6, 0x13 << 1, 2, 6 << 1, 4, 6 << 1, 0],
        ];
        let mut tables = parts.concat();
        tables[index] = byte;
        rules(outcome(
            "__CxxFrameHandler4",
            BOTH,
            &words(&[TABLES]),
            &tables,
        ))
    };
    assert_eq!(found(0, 0x38), []);
    assert_eq!(found(0, 0xB8), [Rule::Unreadable]);
    assert_eq!(found(19, 4 << 3), [Rule::BadState]);
    assert_eq!(found(35, 0x2A << 1), [Rule::ForeignTarget]);
    assert_eq!(found(41, 5 << 1), [Rule::CallLost]);
    assert_eq!(found(40, 8), [Rule::BadState]);
}

#[test]
fn faults_of_a_call_site_table_are_found() {
    let with = |index: usize, byte: u8| {
        let header = [0xFF, 0x9B, 16, 1, 8];
        let sites = [0x13, 5, 0x29, 1, 0x19, 5, 0x29, 0];
        let mut lsda = [&header[..], &sites, &[1, 0, 0, 0, 0, 0]].concat();
        lsda[index] = byte;
        outcome("__gxx_personality_seh0", BOTH, &lsda, &[])
    };
    let found = |index, byte| rules(with(index, byte));
    assert_eq!(found(0, 0xFF), []);
    assert_eq!(found(4, 7), [Rule::Unreadable]);
    assert_eq!(found(6, 11), [Rule::Unsorted]);
    assert_eq!(found(7, 0x2A), [Rule::ForeignTarget]);
    assert_eq!(found(8, 7), [Rule::BadAction]);
    assert_eq!(found(9, 0x70), [Rule::ForeignRange]);
    assert_eq!(found(10, 11), [Rule::CallLost]);
    assert_eq!(with(3, 2).unchecked, Some(Unread::UnknownEncoding));
}

#[test]
fn the_docs_list_every_rule() {
    let page = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/handlers.md");
    let page = std::fs::read_to_string(page).unwrap();
    for rule in Rule::ALL {
        let row = format!("| `{}` | {} |", rule.name(), rule.kind().severity());
        assert!(page.contains(&row), "{row}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(2),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The oracle is the dispatcher's own view: the return addresses that the scope covers.
    #[test]
    fn a_scope_is_reported_just_if_it_holds_a_call_that_it_does_not_catch(
        edges in prop::sample::subsequence(
            [0x04, 0x0B, 0x13, 0x18, 0x19, 0x1E, 0x1F, 0x24, 0x28, 0x29].map(|it| START + it).to_vec(),
            2,
        ),
    ) {
        let scope = edges[0]..edges[1];
        let caught = |site| site != LAST_CALL && scope.contains(&(site + 5));
        let sites = [FIRST_CALL, SECOND_CALL, LAST_CALL].into_iter();
        let lost = sites.filter(|&site| scope.contains(&site) && !caught(site));
        let data = words(&[1, scope.start, scope.end, 1, PAD]);
        let found = outcome("__C_specific_handler", BOTH, &data, &[]).violations;
        let found: Vec<u32> = found.iter().map(|it| it.rva).collect();
        prop_assert_eq!(found, lost.collect::<Vec<_>>());
    }

    #[test]
    fn any_data_breaks_each_rule_once_at_most_and_in_the_function(
        name in prop::sample::select(&HANDLERS[..]),
        data in likely_words(),
        tables in likely_words(),
        changes in prop::collection::vec((0..39_usize, likely_words()), 0..3),
    ) {
        let mut cxx = cxx_faults();
        for (index, values) in changes {
            cxx.words[index] = values.first().copied().unwrap_or(NONE);
        }
        for outcome in [
            outcome(name, BOTH, &words(&data), &words(&tables)),
            cxx.outcome(BOTH, &cxx.words),
        ] {
            let rules: BTreeSet<Rule> = outcome.violations.iter().map(|it| it.rule).collect();
            prop_assert_eq!(rules.len(), outcome.violations.len());
            prop_assert!(outcome.violations.iter().all(|it| (START..START + 0x40).contains(&it.rva)));
        }
    }
}

#[test]
fn a_state_may_have_its_call_in_code_that_was_not_reached() {
    let Faults {
        handler,
        words: mut values,
        ..
    } = cxx_faults();
    values[32] = SECOND_CALL;
    let (data, tables) = (words(&[TABLES]), words(&values));
    let found = |is_whole| rules(outcome_of((CODE, is_whole), handler, BOTH, &data, &tables));
    assert_eq!((found(true), found(false)), (vec![Rule::IdleState], vec![]));
}
