//! The part of the oracle that a user asks for, when it is not the whole.

use winunwind_model::{Arch, RegisterSet};

/// Which registers and boundaries count. The default is all of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Focus {
    /// The names as they were given, and what they mean on each architecture.
    registers: Option<(String, [RegisterSet; 3])>,
    pub at_calls_only: bool,
    return_addresses_only: bool,
}

impl Focus {
    /// Keeps only the registers in a list such as `pc,sp,rbp,x29`. A name counts on the
    /// architectures that have it, and at least one must.
    pub fn set_registers(&mut self, list: &str) -> Result<(), String> {
        let mut sets = [RegisterSet::EMPTY; 3];
        for name in list.split([',', ' ']).filter(|name| !name.is_empty()) {
            let meanings = Arch::ALL.map(|arch| RegisterSet::parse(arch, name).ok());
            if meanings.iter().all(Option::is_none) {
                return Err(format!("no architecture has a register {name:?}"));
            }
            for (set, meaning) in sets.iter_mut().zip(meanings) {
                *set |= meaning.unwrap_or_default();
            }
        }
        if sets.iter().all(|set| set.is_empty()) {
            return Err("the list of registers is empty".to_owned());
        }
        let has_kept = |(arch, set): (Arch, RegisterSet)| !(set & kept(arch)).is_empty();
        if !Arch::ALL.into_iter().zip(sets).any(has_kept) {
            return Err(format!(
                "no function must keep {list}, so nothing would be compared"
            ));
        }
        self.registers = Some((list.to_owned(), sets));
        Ok(())
    }

    /// Notes that the unwinders are asked only about return addresses, which only calls have.
    pub fn keep_return_addresses(&mut self) {
        (self.at_calls_only, self.return_addresses_only) = (true, true);
    }

    /// Whether it leaves nothing out.
    pub fn is_whole(&self) -> bool {
        *self == Self::default()
    }

    /// Whether any register that counts on `arch` is one that a function must give back.
    pub fn compares_any(&self, arch: Arch) -> bool {
        !(self.registers(arch) & kept(arch)).is_empty()
    }

    pub fn registers(&self, arch: Arch) -> RegisterSet {
        let sets = self.registers.as_ref().map(|(_, sets)| sets);
        sets.map_or(RegisterSet::ALL, |sets| sets[arch as usize])
    }

    /// What this leaves out, for a report.
    pub fn narrowings(&self) -> impl Iterator<Item = String> {
        let list = self.registers.iter().map(|(list, _)| list);
        let registers =
            list.map(|list| format!("--registers {list}: no other register is compared"));
        let calls = match self.return_addresses_only {
            true => "--return-addresses-only: no step from a stopped thread is judged",
            false => "--at-calls-only: no boundary between calls is judged",
        };
        registers.chain(self.at_calls_only.then(|| calls.to_owned()))
    }

    /// The names of the registers that count with an unwinder that gives back `restored`; none if
    /// all do that a function must keep.
    pub fn judged_names(&self, arch: Arch, restored: RegisterSet) -> Vec<String> {
        let judged = self.registers(arch) & restored;
        let kept = RegisterSet::PC_AND_SP | arch.non_volatile();
        match (kept - judged).is_empty() {
            true => Vec::new(),
            false => (judged & (kept | arch.registers())).names(arch),
        }
    }

    /// The flags that ask for this.
    pub fn arguments(&self) -> Vec<String> {
        let list = self.registers.iter().map(|(list, _)| list.as_str());
        let list = list.flat_map(|list| ["--registers", list]);
        let calls = match self.return_addresses_only {
            true => Some("--return-addresses-only"),
            false => self.at_calls_only.then_some("--at-calls-only"),
        };
        list.chain(calls).map(str::to_owned).collect()
    }
}

fn kept(arch: Arch) -> RegisterSet {
    RegisterSet::PC_AND_SP | arch.non_volatile() | arch.extended_non_volatile()
}
