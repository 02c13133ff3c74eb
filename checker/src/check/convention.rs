//! Calling conventions that the user gives to functions, as `PATTERN: TERM TERM...`.

use std::{fmt, str::FromStr};

use serde::{Deserialize, de::IntoDeserializer};
use winunwind_model::{Arch, Contract, FrameKind, RegisterSet};

use super::{Pattern, entries::entries};
use crate::binary::{Module, SymbolKind};

const TERMS: &str = "keeps=REGISTERS, changes=REGISTERS, pops=BYTES, frame=KIND, manages=STATE, helper, \
                     noreturn and no-home-area";

#[derive(Clone, Debug)]
pub struct Convention {
    text: String,
    pattern: Pattern,
    /// For each architecture that has the registers and the frame that it names.
    contracts: Vec<(Arch, Contract)>,
}

impl FromStr for Convention {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // C++ names hold colons too, but the terms never do.
        let parts = text
            .rsplit_once(':')
            .filter(|(_, terms)| !terms.trim().is_empty());
        let (pattern, terms) = parts.ok_or_else(|| {
            format!(
                "write 'PATTERN: TERM...', such as 'aes_*: changes=rsi,rdi'; the terms are {TERMS}"
            )
        })?;
        let (mut contracts, mut errors) = (Vec::new(), Vec::new());
        for arch in Arch::ALL {
            match contract_of(arch, terms) {
                Ok(contract) => contracts.push((arch, contract)),
                Err(error) => errors.push(error),
            }
        }
        if contracts.is_empty() {
            errors.dedup();
            return Err(errors.join("; "));
        }
        Ok(Self {
            text: text.to_owned(),
            pattern: pattern.parse()?,
            contracts,
        })
    }
}

impl fmt::Display for Convention {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

fn contract_of(arch: Arch, terms: &str) -> Result<Contract, String> {
    let registers = |names| RegisterSet::parse(arch, names).map_err(|error| error.to_string());
    let mut contract = Contract::default();
    let terms = terms.replace(", ", ",");
    for term in terms.split([' ', ';']).filter(|term| !term.is_empty()) {
        match term.split_once('=').unwrap_or((term, "")) {
            ("keeps", "" | "none") => contract.changes = Contract::default().kept(arch),
            ("keeps", names) => {
                contract.changes = Contract::default().kept(arch).without(registers(names)?)
            }
            ("changes", names) => {
                contract.changes = registers(names)? & Contract::default().kept(arch)
            }
            ("pops", bytes) => contract.pops = byte_count(bytes)?,
            ("frame", name) => contract.frame = Some(frame_kind(arch, name)?),
            ("helper", "") => contract.helper = true,
            ("noreturn", "") => contract.noreturn = true,
            ("no-home-area", "") => contract.no_home_area = true,
            ("manages", names) => contract.manages = platform_state(arch, names)?,
            _ => return Err(format!("unknown term {term:?}; the terms are {TERMS}")),
        }
    }
    Ok(contract)
}

fn platform_state(arch: Arch, names: &str) -> Result<RegisterSet, String> {
    let state = RegisterSet::parse(arch, names).map_err(|error| error.to_string())?;
    match !state.is_empty() && (state - arch.platform_state()).is_empty() {
        true => Ok(state),
        false => Err("manages takes df, mxcsr, x18, fpcr or fpscr".to_owned()),
    }
}

fn byte_count(text: &str) -> Result<u32, String> {
    let count = match text.strip_prefix("0x") {
        Some(digits) => u16::from_str_radix(digits, 16),
        None => text.parse(),
    };
    count
        .map(u32::from)
        .map_err(|_| format!("pops takes 0 to 65535 bytes, not {text:?}"))
}

fn frame_kind(arch: Arch, name: &str) -> Result<FrameKind, String> {
    let kind = FrameKind::deserialize(name.into_deserializer());
    let kind = kind.map_err(|error: serde::de::value::Error| error.to_string())?;
    kind.exists_on(arch)
        .then_some(kind)
        .ok_or(format!("{arch} has no {name} frame"))
}

impl Convention {
    /// Gives the convention to each function and import of `module` that it names, and says
    /// whether there was any.
    pub fn apply(&self, module: &mut Module) -> bool {
        let Some(&(_, contract)) = self.contracts.iter().find(|(arch, _)| *arch == module.arch)
        else {
            return false;
        };
        let named = module
            .symbols
            .iter()
            .filter(|symbol| symbol.kind != SymbolKind::Data);
        let mut places: Vec<u32> = named.map(|symbol| symbol.rva).collect();
        places.extend(entries(module).into_iter().map(|entry| entry.start));
        if let Pattern::Rva(rva) = self.pattern {
            places = vec![rva & !(module.arch.thumb_bit() as u32)];
        }
        places.retain(|&rva| module.is_executable(rva) && self.pattern.matches(module, rva));
        let outside = module.imports.iter().chain(&module.externals);
        places.extend(
            outside
                .filter(|(_, name)| self.pattern.matches_name(name))
                .map(|(rva, _)| rva),
        );
        module
            .contracts
            .extend(places.iter().map(|&rva| (rva, contract)));
        !places.is_empty()
    }
}
