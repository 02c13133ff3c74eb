//! Vector files that are damaged, joined or from a later release.

use winunwind_model::{
    Arch, Register, RegisterSet,
    vector::{Boundary, Case, Image, Reader, Step, header},
};

fn sample() -> Case {
    let mut image = Image::default();
    image.base = 0x40_0000;
    image.bytes = [&[0; 100][..], &[0xCC; 100], &[1, 2, 0, 3]].concat().into();
    image.table = 196..204;
    let mut step = Step::default();
    step.compared = RegisterSet::PC_AND_SP | Register::Double(8) | Register::Quad(9);
    step.facts.handler = Some(None);
    let mut first = Boundary::default();
    first.registers.sp = 0x8000;
    first.registers.vector[9] = u128::MAX;
    first.stack = vec![(0x8000, 0x1122_3344_5566_7788), (0x8008, 0x99)];
    first.steps = vec![step.clone(), Step::default()];
    let mut second = first.clone();
    second.registers.vector[9] = 0;
    (second.stack, second.steps) = (vec![(0x8008, 7)], vec![step]);
    let mut case = Case::new(Arch::Arm64);
    (case.stack, case.images, case.boundaries) = (0x1000..0x9000, vec![image], vec![first, second]);
    case
}

fn read(text: &str) -> Result<Vec<Case>, String> {
    let cases = Reader::new(text.as_bytes()).collect::<Result<_, _>>();
    cases.map_err(|error| error.to_string())
}

#[test]
fn files_read_back_even_joined_and_with_windows_line_ends() {
    let file = header() + &sample().to_line();
    assert_eq!(read(&file), Ok(vec![sample()]));
    let joined = format!("\u{FEFF}{file}\n{file}").replace('\n', "\r\n");
    assert_eq!(read(&joined), Ok(vec![sample(), sample()]));
}

#[test]
fn memory_ends_at_the_red_zone() {
    let (case, mut bytes) = (sample(), [0; 3]);
    let boundary = &case.boundaries[0];
    assert_eq!(case.read(boundary, 0x8006, &mut bytes), Some(()));
    assert_eq!(bytes, [0x22, 0x11, 0x99]);
    assert_eq!(case.read(boundary, 0x8000 - 16, &mut bytes), Some(()));
    for outside in [0x8000 - 17, 0x8FFE, 0x40_0000 + 202, u64::MAX] {
        assert_eq!(case.read(boundary, outside, &mut bytes), None);
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    assert_eq!(
        read("{\"winunwind_vectors\":2,\"new\":[]}\n").unwrap_err(),
        "line 1: this vector file has format 2, and the newest that this release reads is 1"
    );
}

#[test]
fn damage_is_an_error_with_its_line() {
    let line = sample().to_line();
    for headless in ["", &line, "MZ"] {
        assert!(read(headless).unwrap_err().contains("not a file of"));
    }
    for (good, bad, complaint) in [
        ("\"next\":0", "\"next\":1", "not an earlier step"),
        ("\"caller\":0", "\"caller\":5", "no caller"),
        ("\"step\":1", "\"step\":9", "no step"),
        ("\"repeat\":100", "\"repeat\":105", "outside its image"),
        ("\"size\":8", "\"size\":9", "outside its image"),
        ("\"size\":204", "\"size\":4000000000", "too large"),
        ("\"sp\":", "\"rsp\":", "no register"),
        ("\"q9\":", "\"x9\":", "does not fit"),
        ("\"8000\"", "\"80g0\"", "hex digits"),
        ("}]}\n", "", "EOF"),
    ] {
        let error = read(&(header() + &line.replacen(good, bad, 1))).unwrap_err();
        assert!(
            error.starts_with("line 2: ") && error.contains(complaint),
            "{error}"
        );
    }
}
