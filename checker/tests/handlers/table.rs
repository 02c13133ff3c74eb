//! What is read from a table: its entries, whose handler each has, and the pads.

use std::ops::Range;

use proptest::{collection::vec, prelude::*, test_runner::RngSeed};
use winunwind_analysis::{Pad, PadKind};
use winunwind_checker::table::{
    Table,
    handlers::{DefectKind, Rows},
};
use winunwind_model::FrameKind;

use crate::image::{Builder, CODE, HANDLER, SEARCH, TABLES, UNWIND, words};

const BOTH: u8 = SEARCH | UNWIND;
const NONE: u32 = u32::MAX;

fn pad(target: u32, kind: PadKind, guarded: &[(u32, u32)]) -> Pad {
    let guarded = guarded.iter().map(|&(start, end)| start..end).collect();
    Pad {
        target,
        kind,
        guarded,
    }
}

fn pads_of_first(image: &Builder) -> Vec<Pad> {
    let module = image.module();
    let hints = Table::of(&module).hints(&module);
    hints.pads[hints.entries[0].pads.unwrap()].clone()
}

fn languages(image: &Builder) -> Vec<String> {
    let table = Table::of(&image.module());
    let name = |entry| table.language(entry).map(|language| language.to_string());
    let names = table.entries.iter().map(name);
    names.map(Option::unwrap_or_default).collect()
}

#[test]
fn entries_are_sorted_and_cut_apart() {
    let mut image = Builder::new();
    for (begin, end) in [(0x1100, 0x5000), (0x1000, 0x1180), (0x4800, 0x4900)] {
        image.entry(begin, end, &[1, 0, 0, 0]);
    }
    let entries = Table::of(&image.module()).entries;
    let ranges: Vec<Range<u32>> = entries.iter().map(|entry| entry.range.clone()).collect();
    assert_eq!(ranges, [0x1000..0x1100, 0x1100..CODE.end]);
    assert_eq!(entries.index_at(0x10FF), Some(0));
    assert_eq!(entries.index_at(0xFFF), None);
}

#[test]
fn a_chained_entry_has_the_handler_and_the_records_of_its_primary() {
    let mut image = Builder::new();
    let primary = image.entry(0x1000, 0x1010, &words(&[0x09, HANDLER]));
    let chained = image.entry(0x1010, 0x1020, &words(&[0x21, 0x1000, 0x1010, primary]));
    image.entry(0x1020, 0x1030, &[1, 0, 1, 0, 0, 0x1A]);
    let module = image.module();
    let table = Table::of(&module);
    let [first, second, interrupt] = &table.entries[..] else {
        panic!("three entries were added");
    };
    assert!(first.has_only_a_handler() && !first.claims.is_fragment());
    assert!(second.claims.is_fragment());
    assert_eq!((second.primary, second.handler), (0x1000, first.handler));
    let records = [chained..chained + 16, primary..primary + 8];
    assert_eq!(table.data_of(&module, second), records);
    let frame = Some(FrameKind::MachineWithErrorCode);
    assert_eq!(interrupt.claims.frame, frame);
    assert!(!interrupt.claims.is_fragment());
    assert_eq!(table.hints(&module).address_taken, [HANDLER]);
}

#[test]
fn a_handler_is_named_through_thunks() {
    let mut image = Builder::new();
    let thunk = image.import("__GSHandlerCheck_SEH");
    image.put(HANDLER, &[0xE9]);
    image.put(HANDLER + 1, &words(&[thunk.wrapping_sub(HANDLER + 5)]));
    image.guarded(0x1000, BOTH, HANDLER, &words(&[0, 0x2B]));
    assert_eq!(languages(&image), ["__GSHandlerCheck_SEH"]);
}

#[test]
fn most_of_a_nameless_handlers_users_say_what_it_is() {
    let with_scopes = |count: u32| {
        let mut image = Builder::new();
        for (index, begin) in (0..3).zip([0x1000, 0x1040, 0x1080]) {
            let data = match index < count {
                true => words(&[1, begin + 4, begin + 10, 1, begin + 20]),
                // As OpenSSL's handlers have it: where the body and the epilog start.
                false => words(&[begin + 4, begin + 20]),
            };
            image.guarded(begin, SEARCH, HANDLER, &data);
        }
        image
    };
    assert_eq!(languages(&with_scopes(2)), ["__C_specific_handler"; 3]);
    assert_eq!(languages(&with_scopes(1)), [""; 3]);
    assert_eq!(pads_of_first(&with_scopes(1)).len(), 1);
}

#[test]
fn a_small_word_is_a_cookies_place_only_in_a_function_that_makes_a_cookie() {
    let mut image = Builder::new();
    image.guarded(0x1000, BOTH, HANDLER, &words(&[0x28]));
    assert_eq!(languages(&image), [""]);
    image.put(0x100B, &[0x48, 0x33, 0xC4]);
    assert_eq!(languages(&image), ["__GSHandlerCheck"]);
}

#[test]
fn a_wrong_field_costs_no_other_pad() {
    let mut image = Builder::new();
    let handler = image.import("__C_specific_handler");
    let scopes = [
        [0x1004, 0x100A, 0x9_0000, 0x1020],
        [0x1010, 0x1014, 0x2000, 0x1020],
        [0x9_0000, 0x1014, 0x2040, 0],
    ];
    let count_too_large = words(&[500]);
    let data = [count_too_large, words(scopes.as_flattened())].concat();
    image.guarded(0x1000, BOTH, handler, &data);
    let guarded = [(0x1004, 0x100A), (0x1010, 0x1014)];
    let pads = [
        pad(0x1020, PadKind::Landing, &guarded),
        pad(0x2000, PadKind::Funclet, &[]),
        pad(0x2040, PadKind::Funclet, &[]),
    ];
    assert_eq!(pads_of_first(&image), pads);
}

#[test]
fn a_catch_has_every_range_of_its_try_block() {
    let (states, tries, catches, map) = (TABLES + 40, TABLES + 64, TABLES + 84, TABLES + 104);
    let mut image = Builder::new();
    let info = [0x1993_0522, 3, states, 1, tries, 24, map, 40, 0, 1];
    image.put(TABLES, &words(&info));
    image.put(states, &words(&[NONE, 0, 0, 0x2040, NONE, 0]));
    image.put(tries, &words(&[0, 1, 2, 1, catches]));
    image.put(catches, &words(&[0x40, 0, 0, 0x2000, 56]));
    let guarded: Vec<_> = (0..12).map(|n| (0x1004 + 4 * n, 0x1006 + 4 * n)).collect();
    for (n, &(start, end)) in (0..).zip(&guarded) {
        image.put(map + 16 * n, &words(&[start, n % 2, end, NONE]));
    }
    image.guarded(0x1000, BOTH, HANDLER, &words(&[TABLES]));
    image.guarded(0x2000, BOTH, HANDLER, &words(&[TABLES]));
    let pads = [
        pad(0x2000, PadKind::Catch, &guarded),
        pad(0x2040, PadKind::Funclet, &[]),
    ];
    assert_eq!(pads_of_first(&image), pads);
    assert_eq!(Table::of(&image.module()).handlers.tables().len(), 1);
}

#[test]
fn a_compressed_table_counts_from_each_function_that_uses_it() {
    let (states, tries, catches, map) = (TABLES + 16, TABLES + 32, TABLES + 48, TABLES + 64);
    let mut image = Builder::new();
    image.put(TABLES, &[0x18]);
    image.put(TABLES + 1, &words(&[states, tries, map]));
    image.put(states, &[4, 0x08, 0x0A, 0x80, 0x20, 0, 0, 0x40]);
    image.put(tries, &[2, 0, 2, 2]);
    image.put(tries + 4, &words(&[catches]));
    image.put(catches, &[2, 0x10, 0x00, 0x20, 0, 0, 0x22]);
    image.put(map, &[4, 0x0A, 4, 0x0C, 0]);
    image.guarded(0x1000, BOTH, HANDLER, &words(&[TABLES]));
    image.guarded(0x1040, BOTH, HANDLER, &words(&[TABLES]));
    let module = image.module();
    let table = Table::of(&module);
    let hints = table.hints(&module);
    for (pads, start) in hints.pads.iter().zip([0x1000, 0x1040]) {
        let guarded = [(start + 5, start + 11)];
        let landing = pad(start + 0x11, PadKind::Landing, &guarded);
        assert_eq!(*pads, [landing, pad(0x2000, PadKind::Catch, &guarded)]);
    }
    assert_eq!(hints.address_taken, [0x2080, HANDLER]);
    let Rows::Cxx(info) = &table.handlers.tables()[1].rows else {
        panic!("it is a C++ table");
    };
    let parents: Vec<_> = info.states.iter().map(|state| state.parent.value).collect();
    assert_eq!(parents, [Some(-1), Some(0)]);
}

#[test]
fn call_sites_share_a_landing_pad() {
    let mut image = Builder::new();
    let sites = [4, 5, 0x20, 0, 9, 3, 0, 0, 12, 5, 0x20, 0];
    let lsda = [&[0xFF, 0xFF, 1, 12], &sites[..]].concat();
    image.guarded(0x1000, BOTH, HANDLER, &lsda);
    let guarded = [(0x1004, 0x1009), (0x100C, 0x1011)];
    let landing = pad(0x1020, PadKind::Landing, &guarded);
    assert_eq!(pads_of_first(&image), [landing]);
}

#[test]
fn tables_that_overlap_are_not_read_over_and_over() {
    let mut image = Builder::new();
    let handler = image.import("__CxxFrameHandler3");
    // Zeros are rows of an unwind map, and each function has 5,000 of the same.
    for n in 0..150 {
        let info = TABLES + 32 * n;
        image.put(info, &words(&[0x1993_0522, 5000, 0x1_0000]));
        image.guarded(0x1000 + 0x40 * n, BOTH, handler, &words(&[info]));
    }
    let table = Table::of(&image.module());
    let tables = table.handlers.tables();
    let rows = tables.iter().map(|table| match &table.rows {
        Rows::Cxx(info) => info.states.len(),
        _ => 0,
    });
    assert_eq!(rows.sum::<usize>(), 1 << 16);
    assert_eq!(tables[149].defects[0].kind, DefectKind::OverBudget);
}

/// Words that lead a reader on: counts, addresses of code and of tables, and magic numbers.
pub fn likely_words() -> impl Strategy<Value = Vec<u32>> {
    let word = prop_oneof![
        0..6_u32,
        0x1000..0x1040_u32,
        (0..40_u32).prop_map(|index| TABLES + 4 * index),
        prop::sample::select(&[NONE, 0x1993_0522, 0x0C01_FFFF, 0x4000_0018, 0x1_FFFE][..]),
        any::<u32>(),
    ];
    vec(word, 0..48)
}

pub const HANDLERS: [&str; 9] = [
    "__C_specific_handler",
    "__CxxFrameHandler3",
    "__CxxFrameHandler4",
    "__GSHandlerCheck",
    "__GSHandlerCheck_SEH",
    "__GSHandlerCheck_EH",
    "__GSHandlerCheck_EH4",
    "__gxx_personality_seh0",
    "unknown",
];

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_bytes_that_a_case_keeps_give_the_same_pads(
        name in prop::sample::select(&HANDLERS[..]),
        data in likely_words(),
        tables in likely_words(),
    ) {
        let mut image = Builder::new();
        let handler = image.import(name);
        image.put(TABLES, &words(&tables)).guarded(0x1000, BOTH, handler, &words(&data));
        let module = image.module();
        let table = Table::of(&module);
        let pads = table.hints(&module).pads;
        for pad in pads.iter().flatten() {
            prop_assert!(CODE.contains(&pad.target));
            prop_assert!(pad.guarded.is_sorted_by(|a, b| a.end < b.start));
        }

        prop_assume!(table.language(&table.entries[0]).is_some());
        image.put(TABLES, &vec![0; 4 * tables.len()]);
        for span in table.data_of(&module, &table.entries[0]) {
            image.put(span.start, &module.bytes()[span.start as usize..span.end as usize]);
        }
        let cut = image.module();
        prop_assert_eq!(Table::of(&cut).hints(&cut).pads, pads);
    }
}
