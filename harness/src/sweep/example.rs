//! A generated case by name, as `FAMILY@SEED:NUMBER`. The coverage matrix points to these.

use winunwind_generators::Assembler;
use winunwind_model::{Arch, case};
use winunwind_reports::shell_quote;

use super::source::{Amount, Selection};

/// The command that replays case `index` of `family`.
pub(super) fn command(family: &str, seed: u64, index: u64) -> String {
    format!(
        "harness replay {}",
        shell_quote(&format!("{family}@{seed}:{index}"))
    )
}

/// The text of the case that `name` names; `None` if it is no such name.
pub(crate) fn text(name: &str) -> Option<Result<String, String>> {
    let (family, numbers) = name.split_once('@')?;
    let (seed, index) = numbers.split_once(':')?;
    Some(generate(family, seed.parse().ok()?, index.parse().ok()?))
}

fn generate(family: &str, seed: u64, index: u64) -> Result<String, String> {
    let sources = |amount| {
        let (archs, families) = (Arch::ALL.to_vec(), Vec::new());
        Selection {
            archs,
            families,
            amount,
            seed,
        }
        .sources()
    };
    let all = [
        sources(Amount::Cases(u64::MAX))?,
        sources(Amount::Exhaustive)?,
    ]
    .concat();
    let source = all
        .iter()
        .find(|it| it.name() == family && index < it.count);
    let source = source.ok_or_else(|| format!("no family {family} has a case {index}"))?;
    let draw = source.open().draw(index);
    let draw = draw.map_err(|why| format!("that case is left out: {}", why.0))?;
    let mut subject = draw
        .build(&mut Assembler::new())
        .map_err(|error| error.to_string())?;
    subject.title = format!("Case {index} of {family}");
    subject.origin = format!("{family}, seed {seed}, case {index}");
    Ok(case::write(&subject))
}
