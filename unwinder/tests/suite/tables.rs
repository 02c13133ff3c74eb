use winunwind::{
    Arm, Arm64, Callback, Entry, Error, Image, ImageSource, Memory, RawEntry, Register, Segment,
    Slots, Stack, Table, Tables, X64,
};

use crate::fixture::{BASE, CODE, Module, START, words};

fn base_of(tables: &(impl Tables + ?Sized), address: u64) -> Result<Option<u64>, Error> {
    Ok(tables.find(address)?.map(|function| function.image_base))
}

#[test]
fn lookup_agrees_with_a_linear_search() {
    for count in (0..20).chain([63, 64, 65, 300]) {
        // Every third entry touches the next, and the gaps grow.
        let begin =
            |index: u32| 8 + 4 * index * (index / 16 + 1) - 2 * index.is_multiple_of(3) as u32;
        let entry = |index| Entry {
            begin: begin(index),
            end: begin(index) + 2,
            unwind_data: 0,
        };
        let entries: Vec<_> = (0..count).map(entry).collect();
        let fields: Vec<_> = entries
            .iter()
            .flat_map(|entry| [entry.begin, entry.end, 0])
            .collect();
        let pdata = [words(&fields), vec![0; 11]].concat();
        let table = Table::<X64>::new(0, &pdata, Image::mapped(&[]));
        let near = entries
            .iter()
            .flat_map(|entry| entry.begin - 1..entry.end + 1);
        for rva in near.chain([0, u32::MAX]) {
            let expected = entries
                .iter()
                .find(|entry| entry.begin <= rva && rva < entry.end);
            assert_eq!(table.lookup(rva), Ok(expected.copied()));
        }
    }
}

#[test]
fn entries_are_listed_as_stored() {
    let module = Module::<Arm>::default()
        .entry(&[0x1001, 0x0001_20c5])
        .entry(&[0x2001, 3, 0]);
    let table = module.table();
    let raw: Vec<_> = table.raw_entries().collect();
    assert_eq!(raw.len(), 2);
    assert_eq!(
        raw[1],
        RawEntry {
            begin: 0x2001,
            end: None,
            unwind_data: 3
        }
    );
    let first = Entry {
        begin: 0x1000,
        end: 0x1062,
        unwind_data: 0x0001_20c5,
    };
    assert_eq!(
        (table.resolve(raw[0]), table.image_base()),
        (Ok(first), BASE)
    );
    assert_eq!(
        table.resolve(raw[1]),
        Err(Error::UnsupportedEntry { word: 3 })
    );
}

#[test]
fn a_table_reaches_4_gib_above_its_base() {
    let module = Module::<Arm64>::packed(0x4161_01ed).entry(&[0xffff_fff0, 0x4161_01ed]);
    let table = module.table();
    assert_eq!(base_of(&table, BASE + 0xffff_fff8), Ok(Some(BASE)));
    assert_eq!(base_of(&table, START + (1 << 32)), Ok(None));
    assert_eq!(base_of(&table, BASE - 8), Ok(None));
}

#[test]
fn several_tables_are_asked_in_turn() {
    let module = Module::<Arm64>::packed(0x4161_01ed);
    let at = |base| Table::<Arm64>::new(base, &module.pdata, Image::mapped(&[]));
    let images = [at(0x20_0000), at(0x10_0000)];
    let jit = Callback::new(|address| (address >= 0x30_0000).then(|| at(address & !0xffff)));
    let process = (&images[..], jit);
    for base in [0x10_0000, 0x20_0000, 0x35_0000] {
        assert_eq!(base_of(&process, base + u64::from(CODE)), Ok(Some(base)));
        assert_eq!(base_of(&process, base), Ok(None));
    }
    assert_eq!(base_of(&images, 0x10_1000), Ok(Some(0x10_0000)));
}

#[test]
fn a_damaged_table_does_not_hide_the_images_above_it() {
    let (damaged, sound) = (
        Module::<Arm64>::packed(3),
        Module::<Arm64>::packed(0x4161_01ed),
    );
    let above = Table::new(0x80_0000, &sound.pdata, Image::mapped(&[]));
    let tables = [damaged.table(), above];
    assert_eq!(base_of(&tables, 0x80_1000), Ok(Some(0x80_0000)));
    assert_eq!(
        base_of(&tables, START),
        Err(Error::UnsupportedEntry { word: 3 })
    );
}

#[test]
fn an_image_gives_the_rest_of_the_run_that_holds_an_rva() {
    let touching = [
        Segment {
            rva: 2,
            bytes: &[1, 2],
        },
        Segment {
            rva: 4,
            bytes: &[3],
        },
    ];
    let image = Image::from_segments(&touching);
    let runs: [&[u8]; 5] = [&[], &[1, 2], &[2], &[3], &[]];
    assert_eq!([1, 2, 3, 4, 5].map(|rva| image.bytes_at(rva)), runs);

    struct Pages;
    impl ImageSource for Pages {
        fn bytes_at(&self, rva: u32) -> &[u8] {
            &[7, 8][rva as usize % 2..]
        }
    }
    assert_eq!(Image::from_source(&Pages).bytes_at(5), [8]);
}

#[test]
fn a_stack_refuses_reads_outside_it() {
    let mut stack = Stack::new(8, &[1, 2, 3]);
    let mut bytes = [0; 2];
    assert_eq!(
        [7, 10, u64::MAX].map(|address| stack.read(address, &mut bytes)),
        [false; 3]
    );
    assert!(stack.read(9, &mut bytes));
    assert_eq!(bytes, [2, 3]);
}

#[test]
fn registers_that_do_not_exist_are_never_restored() {
    let outcome = Module::<X64>::default().run(0);
    for register in [
        Register::General(32),
        Register::Vector(32),
        Register::General(255),
    ] {
        assert_eq!(Slots::default().address_of(register), None);
        assert!(!outcome.step.unwrap().restored.contains(register));
    }
}
