//! What a contract can say, and that a case file holds all of it.

use winunwind_model::{
    Arch, Contract, RegisterSet, Subject,
    case::{self, NoAssembler},
};

fn case_with(arch: Arch, contract: &str) -> Result<Subject, String> {
    let text = format!(
        "arch = '{arch}'\n[[function]]\nhex = '00 00 00 00'\ncontract = {{ {contract} }}\n"
    );
    case::parse(&text, &mut NoAssembler).map_err(|error| error.to_string())
}

#[test]
fn every_term_survives_a_case_file() {
    let terms = "also_keeps = 'q6-q15', noreturn = true, no_home_area = true, manages = 'x18 fpcr'";
    let subject = case_with(Arch::Arm64, terms).unwrap();
    let contract = subject.functions[0].contract;
    assert_eq!(contract.also_keeps, Contract::ENTRY_THUNK_KEEPS);
    assert_eq!(contract.manages, Arch::Arm64.platform_state());
    assert_eq!(contract.statements().count(), 4);
    let reread = case::parse(&case::write(&subject), &mut NoAssembler).unwrap();
    assert_eq!(reread, subject);
}

#[test]
fn only_platform_state_can_be_managed() {
    assert!(case_with(Arch::X64, "manages = 'DF, mxcsr'").is_ok());
    let error = case_with(Arch::X64, "manages = 'rbx'").unwrap_err();
    assert!(error.contains("only rflags and mxcsr"), "{error}");
}

#[test]
fn what_is_kept_follows_the_terms() {
    let kept = |arch, terms| {
        case_with(arch, terms).unwrap().functions[0]
            .contract
            .kept(arch)
    };
    let set = |arch, names| RegisterSet::parse(arch, names).unwrap();
    assert_eq!(
        kept(Arch::X64, "changes = 'rbx rsi rdi r31 xmm6-xmm14'"),
        set(Arch::X64, "rbp r12-r15 r30 xmm15")
    );
    assert_eq!(
        kept(Arch::Arm64, "also_keeps = 'q6-q15'"),
        set(Arch::Arm64, "x19-x29 q6-q15")
    );
}
