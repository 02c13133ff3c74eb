//! Wheels, zip files, NuGet and npm packages.

use std::{
    cell::RefCell,
    io::{Cursor, Write},
    ops::ControlFlow,
};

use proptest::{prelude::*, sample::Index, test_runner::TestRunner};
use winunwind_checker::inputs::{
    Exclusions,
    package::{self, LIMITS, Limits},
};

use super::files::{Folder, image, library, object, right, wrong};

fn zip(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in members {
        writer
            .start_file(*name, zip::write::SimpleFileOptions::DEFAULT)
            .unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

fn tar(members: &[(&str, &[u8])]) -> Vec<u8> {
    let mut builder = tar::Builder::new(Vec::new());
    for (name, bytes) in members {
        let mut header = tar::Header::new_gnu();
        header.set_size(bytes.len() as u64);
        builder.append_data(&mut header, name, *bytes).unwrap();
    }
    builder.into_inner().unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// What becomes of each member: its name, and why it was refused if it was.
fn load(bytes: &[u8], limits: Limits) -> Vec<String> {
    let lines = RefCell::new(Vec::new());
    package::load(
        "p",
        Cursor::new(bytes),
        &Exclusions::default(),
        limits,
        &|loaded| {
            let line = loaded.map_or_else(|it| format!("{}: {}", it.name, it.reason), |it| it.name);
            lines.borrow_mut().push(line);
            ControlFlow::Continue(())
        },
    );
    lines.into_inner()
}

#[test]
fn a_finding_is_named_by_its_member_in_every_kind_of_package() {
    let (dll, obj) = (image(&[wrong("f")], 0), object(&[wrong("f")]));
    let wheel = zip(&[
        ("pkg/_a.pyd", &dll),
        ("pkg/__init__.py", b""),
        ("pyproject.toml", b""),
    ]);
    let folder = Folder::with(&[
        ("d/a.whl", &wheel),
        (
            "d/b.nupkg",
            &zip(&[(r"lib\x.lib", &library(&[("x.obj", &obj)]))]),
        ),
        ("d/c.tgz", &gzip(&tar(&[("package/addon.node", &dll)]))),
        ("d/d.vsix", &zip(&[("in.tar", &tar(&[("a.whl", &wheel)]))])),
        ("d/e.dll.gz", &gzip(&dll)),
        ("d/f.zip", &zip(&[("../../out.dll", &dll)])),
    ]);
    let checked = folder.run("d");
    assert_eq!(
        (checked.status, checked.report.skipped.len()),
        (1, 4),
        "{}",
        checked.stderr
    );
    assert_eq!(
        checked.files(),
        [
            "d/a.whl/pkg/_a.pyd",
            "d/b.nupkg/lib/x.lib(x.obj)",
            "d/c.tgz/package/addon.node",
            "d/d.vsix/in.tar/a.whl/pkg/_a.pyd",
            "d/e.dll.gz/e.dll",
            "d/f.zip/../../out.dll",
        ]
    );
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), 1);
    assert_eq!(folder.check_in_shards(&["d"]), folder.check_whole(&["d"]));
    let again = folder.run("d/a.whl").report.findings.remove(0).replay;
    assert_eq!(folder.run(again.split_once(" check ").unwrap().1).status, 1);
    assert_eq!(
        folder
            .run("d --exclude pkg --exclude *.nupkg")
            .files()
            .len(),
        3
    );
}

#[test]
fn a_baseline_outlives_a_new_version_and_serves_the_unpacked_files() {
    let dll = image(&[wrong("f")], 0);
    let wheel = zip(&[("pkg/a.pyd", &dll)]);
    let folder = Folder::with(&[
        ("a-1.whl", &wheel),
        ("a-2.whl", &wheel),
        ("pkg/a.pyd", &dll),
    ]);
    folder.run("a-1.whl --write-baseline known.toml");
    let first = folder.read("known.toml");
    for path in ["a-2.whl", "pkg"] {
        assert_eq!(
            folder.run(&format!("{path} --baseline known.toml")).status,
            0
        );
        folder.run(&format!("{path} --write-baseline known.toml"));
        assert_eq!(folder.read("known.toml"), first);
    }
}

#[test]
fn a_damaged_package_never_passes_and_a_bad_member_costs_itself_alone() {
    let obj = object(&[right("f")]);
    let members = [("a.obj", &obj[..]), ("b.obj", &obj)];
    let folder = Folder::with(&[("good.obj", &obj)]);
    let (zipped, tarred) = (zip(&members), tar(&members));
    let mut flipped = zipped.clone();
    flipped[50] ^= 0x10;
    let packed = gzip(&tarred);
    let thin = [
        &b"!<thin>\n"[..],
        format!("{:<48}{:<10}`\n", "good.obj/", obj.len()).as_bytes(),
    ]
    .concat();
    for (name, bytes, functions) in [
        ("cut.whl", &zipped[..zipped.len() - 30], 0),
        ("flipped.whl", &flipped, 1),
        ("between.tar", &tarred[..tarred.len() / 2 - 512], 1),
        ("no-checksum.tgz", &packed[..packed.len() - 6], 0),
        (
            "empty-member.zip",
            &zip(&[("a.dll", b""), ("b.obj", &obj)]),
            1,
        ),
        ("thin.zip", &zip(&[("a.lib", &thin)]), 0),
    ] {
        folder.write(name, bytes);
        let checked = folder.run(&format!("good.obj {name}"));
        assert_eq!(
            (checked.status, checked.report.totals.functions),
            (2, 1 + functions),
            "{name}"
        );
        assert!(checked.report.problems[0].file.starts_with(name));
    }
}

#[test]
fn each_limit_lets_a_package_up_to_it_through_and_no_more() {
    let obj = object(&[right("f")]);
    let size = obj.len() as u64;
    let inner = zip(&[("a.obj", &obj), ("b.obj", &obj)]);
    let tarred = tar(&[("a.obj", &obj), ("b.obj", &obj)]);
    type Setter = fn(&mut Limits, u64);
    let cases: [(&[u8], Setter, u64); 7] = [
        (&inner, |it, n| it.members = n, 2),
        (&zip(&[("in.zip", &inner)]), |it, n| it.members = n, 3),
        (&inner, |it, n| it.member_bytes = n, size),
        (&inner, |it, n| it.unpacked_bytes = n, 2 * size),
        (
            &gzip(&tarred),
            |it, n| it.unpacked_bytes = n,
            tarred.len() as u64,
        ),
        (&zip(&[("in.zip", &inner)]), |it, n| it.depth = n as u32, 2),
        (&gzip(&gzip(&gzip(&tarred))), |it, n| it.depth = n as u32, 3),
    ];
    for (bytes, set, limit) in cases {
        let mut limits = LIMITS;
        set(&mut limits, limit);
        let at = load(bytes, limits);
        assert!(
            at.len() == 2 && at.iter().all(|it| it.ends_with(".obj")),
            "{at:?}"
        );
        set(&mut limits, limit - 1);
        let past = load(bytes, limits);
        assert!(past.last().unwrap().contains("the limit"), "{past:?}");
    }
}

#[test]
fn a_package_with_any_bytes_changed_still_tells_of_something() {
    let obj = object(&[right("f")]);
    let tarred = tar(&[("a.obj", &obj), ("in.zip", &zip(&[("b.obj", &obj)]))]);
    for whole in [
        zip(&[("a.obj", &obj), ("in.tar", &tarred)]),
        gzip(&tarred),
        tarred,
    ] {
        let changes = prop::collection::vec(any::<(Index, u8)>(), 1..4);
        let outcome = TestRunner::deterministic().run(&changes, |changes| {
            let mut bytes = whole.clone();
            changes
                .iter()
                .for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            prop_assert!(!load(&bytes, LIMITS).is_empty());
            Ok(())
        });
        outcome.unwrap();
    }
}
