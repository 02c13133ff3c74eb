//! Shipped libraries with hand-written routines, which `./run real-world --fetch-only` fetches.

use crate::compilers::workshop::Workshop;

/// Prints the counts by reason, which are the figures of `docs/fix.md`.
#[test]
fn each_wrong_function_is_fixed_or_has_its_reason() {
    let shop = Workshop::new();
    for name in ["dav1d", "x264", "openblas"] {
        for arch in ["x64", "arm64"] {
            let file = format!(
                "{}/../target/real-world/files/{name}-{arch}.dll",
                env!("CARGO_MANIFEST_DIR")
            );
            let ran = shop.fix(&[&file, "-o", "out.dll"]);
            let summary = ran.stdout.rsplit("\n\n").next().unwrap();
            println!("{name}-{arch}: {summary}");
            assert!(
                ran.status < 2 && summary.starts_with("Fixed "),
                "{name}-{arch}: {}",
                ran.stderr
            );
            shop.dump("out.dll");
            let again = shop.fix(&["out.dll", "-o", "again.dll"]);
            assert!(
                again.status == ran.status && shop.read("again.dll") == shop.read("out.dll"),
                "{name}-{arch}"
            );
        }
    }
}
