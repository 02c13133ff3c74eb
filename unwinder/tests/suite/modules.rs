use winunwind::pe::Pe;
use winunwind::{Arm, Arm64, Callback, Error, Module, ModuleMap, Region, Tables, Unwinder, X64};
use winunwind::{PcKind, Registers, arm64};

use crate::fixture::{self, BASE, Junk, SP, START, Target, context};
use crate::pe;

const END: u64 = BASE + 0x1400;

/// `push rbx`
fn pusher() -> fixture::Module<X64> {
    fixture::Module::record("01 01 01 00  01 30")
}

#[test]
fn no_caller_is_invented_where_the_table_is_missing() {
    fn check<A: Target>() {
        let modules = [Module::without_table(BASE..END)];
        let unwinder = Unwinder::new(ModuleMap::<A>::new(&modules).unwrap());
        let missing = |address| Error::MissingTable {
            address,
            module: BASE,
        };
        let nowhere = |address| Error::NoModule { address };
        for (pc, error) in [
            (0, nowhere(0)),
            (BASE - 4, nowhere(BASE - 4)),
            (BASE, missing(BASE)),
            (END - 4, missing(END - 4)),
            (END, nowhere(END)),
        ] {
            let (stopped, mut memory) = (context::<A>(pc.wrapping_sub(START)), Junk::default());
            let mut walk = unwinder.walk(stopped.clone(), &mut memory);
            assert_eq!((walk.next(), walk.next()), (Some(Err(error)), None));
            assert_eq!(walk.context(), &stopped);
        }
    }
    check::<X64>();
    check::<Arm64>();
    check::<Arm>();
}

#[test]
fn a_walk_goes_as_far_as_there_are_tables() {
    let own = pusher();
    let modules = [
        Module::without_table(0x1000..BASE),
        Module::with_table(BASE..END, own.table()),
    ];
    let unwinder = Unwinder::new(ModuleMap::<X64>::new(&modules).unwrap());
    let mut memory = Junk::default().word(SP, START + 9).word(SP + 16, 0x2000);
    let mut walk = (unwinder.walk(context::<X64>(0x300), &mut memory)).allow_leaf_callers(true);
    let regions = Vec::from_iter(walk.by_ref().map(|frame| Ok(frame?.step.region)));
    let (address, module) = (0x2000, 0x1000);
    let missing = Error::MissingTable { address, module };
    assert_eq!(regions, [Ok(Region::Leaf), Ok(Region::Body), Err(missing)]);
    assert_eq!(
        (walk.context().pc(), walk.context().sp()),
        (0x2000, SP + 24)
    );
    assert_eq!(unwinder.tables().index_of(START), Some(1));
}

#[test]
fn a_tail_jump_may_lead_to_code_with_no_table() {
    let own = pusher().code(8, "5b e9 00 00 01 00");
    for others in [vec![], vec![Module::without_table(END..END + 0x10_0000)]] {
        let modules = [vec![Module::with_table(BASE..END, own.table())], others].concat();
        let unwinder = Unwinder::new(ModuleMap::<X64>::new(&modules).unwrap());
        let mut outcome = fixture::run(&unwinder, context::<X64>(9), Junk::default());
        assert_eq!(outcome.account(), "epilog sp+8 pc@0");
    }
}

#[test]
fn a_tail_jump_to_a_damaged_entry_is_an_error() {
    let outside_image = 0x7fff_0001;
    let own = (pusher().code(8, "5b e9 f2 0f 00 00")).entry(&[0x2000, 0x2010, outside_image]);
    let of_target = own.table().find(BASE + 0x2000).err();
    assert_eq!(Some(own.error_at(9)), of_target);
}

#[test]
fn a_jit_beside_the_map_is_asked_too() {
    let jit = pusher();
    let tables = (
        ModuleMap::<X64>::new(&[]).unwrap(),
        Callback::new(|_| Some(jit.table())),
    );
    assert!(tables.find(START).unwrap().is_some());
    assert_eq!(tables.find(9).err(), Some(Error::NoModule { address: 9 }));
}

#[test]
fn modules_out_of_order_are_refused() {
    let fault = |second| {
        let modules = [0x2000..0x3000, second].map(Module::without_table);
        let error = ModuleMap::<X64>::new(&modules).err();
        error.map(|error| (error.index, error.start))
    };
    assert_eq!(fault(0x3000..0x4000), None);
    assert_eq!(fault(0x2fff..0x4000), Some((1, 0x2fff)));
    assert_eq!(fault(0x1000..0x2000), Some((1, 0x1000)));
}

fn module(file: &[u8]) -> Module<'_> {
    Module::from_pe(&Pe::from_file(file).unwrap().loaded_at(BASE)).unwrap()
}

#[test]
fn an_image_with_no_entries_has_no_table() {
    let mut emptied = pe::file(0xaa64);
    emptied[0x58 + 140] = 0;
    assert!(module(&pe::file(0xaa64)).has_table());
    assert!(!module(&emptied).has_table());
    assert!(!module(&pe::file(0x14c)).has_table());
    assert_eq!(module(&emptied).addresses(), BASE..BASE + 0x2000);
}

#[test]
fn code_of_the_other_architecture_is_no_leaf() {
    let other = |rva, machine| {
        let address = BASE + rva;
        Some(Error::OtherArchitecture { address, machine })
    };
    for machine in [0x8664, 0xaa64] {
        let file = pe::hybrid(machine);
        let modules = [module(&file)];
        let x64 = ModuleMap::<X64>::new(&modules).unwrap();
        let arm64 = ModuleMap::<Arm64>::new(&modules).unwrap();
        assert_eq!(x64.find(BASE + 0x200).err(), other(0x200, 0xaa64));
        assert_eq!(arm64.find(BASE + 0x300).err(), other(0x300, 0x8664));
        assert!(x64.find(BASE + 0x300).unwrap().is_none());
    }
}

#[test]
fn a_crossing_walk_ends_at_a_missing_table_with_its_context() {
    let own = pusher();
    let modules = [
        Module::without_table(0x1000..BASE),
        Module::with_table(BASE..END, own.table()),
    ];
    let unwinder = Unwinder::new(ModuleMap::new(&modules).unwrap());
    let mut memory = Junk::default().word(SP, 77).word(SP + 8, 0x2004);
    let mut walk = unwinder.walk_arm64ec(arm64::Context::new(START + 9, SP), &mut memory);
    let kinds = Vec::from_iter(walk.by_ref().map(|frame| Ok(frame?.is_x64)));
    let (address, module) = (0x2000, 0x1000);
    let missing = Error::MissingTable { address, module };
    assert_eq!(kinds, [Ok(true), Err(missing)]);
    assert_eq!((walk.context().pc, walk.context().x[27]), (0x2004, 77));
}

#[test]
fn a_crossing_walk_takes_a_return_address_for_the_code_of_its_call() {
    let own = pusher();
    let modules = [
        Module::without_table(0x1000..BASE),
        Module::with_table(BASE..END, own.table()),
    ];
    let unwinder = Unwinder::new(ModuleMap::new(&modules).unwrap());
    let is_x64 = |pc_kind| {
        let (mut context, mut memory) = (arm64::Context::new(BASE, SP), Junk::default());
        context.pc_kind = pc_kind;
        let mut walk = unwinder.walk_arm64ec(context, &mut memory);
        assert!(format!("{walk:?}").starts_with("Walk { context: "));
        walk.next().unwrap().map(|frame| frame.is_x64)
    };
    let (address, module) = (BASE - 4, 0x1000);
    let missing = Error::MissingTable { address, module };
    assert_eq!(is_x64(PcKind::ReturnAddress), Err(missing));
    assert_eq!(is_x64(PcKind::Interrupted), Ok(true));
}

#[test]
fn modules_and_their_order_are_shown() {
    let modules = [2..4, 3..5].map(Module::without_table);
    assert_eq!(
        format!("{:?}", modules[0]),
        "Module { addresses: 2..4, has_table: false }"
    );
    assert_eq!(
        ModuleMap::<X64>::new(&modules).unwrap_err().to_string(),
        "module 1, at 0x3, is out of order or overlaps the one before it"
    );
}
