use insta::assert_snapshot;
use winunwind_reports::text::{self, Colour};

use crate::samples::{check, proof, sweep};

#[test]
fn sweep_text() {
    assert_snapshot!(text::report(&sweep(4), Colour::Off));
}

#[test]
fn check_text() {
    assert_snapshot!(text::report(&check(), Colour::Off) + &text::problems(&check(), Colour::Off));
}

#[test]
fn coloured_text() {
    assert_snapshot!(text::report(&sweep(4), Colour::On).replace('\x1b', "␛"));
}

#[test]
fn markdown() {
    assert_snapshot!(check().to_markdown());
}

#[test]
fn junit() {
    assert_snapshot!(check().to_junit());
}

#[test]
fn proof_text() {
    assert_snapshot!(text::report(&proof(), Colour::Off));
}

#[test]
fn proof_markdown() {
    assert_snapshot!(proof().to_markdown());
}
