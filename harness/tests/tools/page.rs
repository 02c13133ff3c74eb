//! The tables of docs/real-world.md, which tests compute. Each stands between the comments
//! `<!-- table NAME -->` and `<!-- end -->`.

use std::{env, fs};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/real-world.md");

pub fn text() -> String {
    fs::read_to_string(PATH).unwrap()
}

/// Fails unless the page has these tables. With `WRITE_TABLES` set, it writes them there instead.
pub fn hold_tables(tables: &[(&str, String)]) {
    let (old, mut new) = (text(), text());
    for (name, table) in tables {
        println!("{table}");
        let marker = format!("<!-- table {name} -->\n");
        let start = new.find(&marker).unwrap_or_else(|| panic!("no {marker}")) + marker.len();
        let end = start + new[start..].find("<!-- end -->").unwrap();
        new.replace_range(start..end, &format!("\n{table}\n"));
    }
    if env::var_os("WRITE_TABLES").is_some() {
        fs::write(PATH, new).unwrap();
    } else {
        assert!(
            old == new,
            "docs/real-world.md lacks the tables above; `./run real-world --write` writes them"
        );
    }
}
