//! The generators and the table's rules agree on what a sound table is.

use std::collections::BTreeMap;

use proptest::{strategy::Strategy, test_runner::TestRunner};
use winunwind_checker::binary::modules_of;
use winunwind_checker::lint::{Rule, Rule::*, check_table};
use winunwind_generators::Assembler;

#[test]
fn generated_subjects_break_none() {
    /// Warnings of forms that Windows accepts, and that unwinders are therefore tested on.
    const ON_PURPOSE: [Rule; 5] = [
        WindowsDiffers,
        ChainCodes,
        ReservedCode,
        PackedFrame,
        UselessCode,
    ];
    let mut runner = TestRunner::deterministic();
    let mut assembler = Assembler::new();
    let mut faults = BTreeMap::new();
    for family in winunwind_generators::families() {
        let plans = family.strategy();
        for _ in 0..100 {
            let plan = plans.new_tree(&mut runner).unwrap().current();
            let subject = plan.build(&mut assembler).unwrap();
            let breaches = modules_of("", &subject)
                .into_iter()
                .flat_map(|m| check_table(&m));
            for breach in breaches.filter(|breach| !ON_PURPOSE.contains(&breach.rule)) {
                faults.insert((family.name(), breach.rule), breach.message);
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}
