//! The keys of a case file.

use std::fmt;

use serde::{Deserialize, Deserializer, de};
use toml::Spanned;

use crate::{Arch, Described, Expectation, Feature, FrameKind, Handler, Region, Role, hex};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CaseKeys {
    #[serde(default, rename = "format")]
    _format: u32,
    #[serde(default)]
    pub title: String,
    #[serde(default)]
    pub origin: String,
    pub arch: Arch,
    #[serde(default)]
    pub seed: u32,
    #[serde(default)]
    pub strict: bool,
    pub vector_length: Option<u16>,
    pub function: Vec<Spanned<FunctionKeys>>,
    #[serde(default)]
    pub data: Vec<DataKeys>,
    #[serde(default)]
    pub pointer: Vec<PointerKeys>,
    #[serde(default)]
    pub path: Vec<PathKeys>,
    #[serde(default)]
    pub expect: Vec<Expectation>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct FunctionKeys {
    pub name: Option<String>,
    pub image: u8,
    pub rva: Option<u32>,
    pub length: Option<u32>,
    pub entry_length: Option<u32>,
    pub role: Role,
    pub contract: ContractKeys,
    pub handler: Option<Handler>,
    pub establisher: Option<u64>,
    pub layouts: Vec<Feature>,
    pub body_codes: Vec<Feature>,
    pub code: Option<Vec<Spanned<Row>>>,
    pub asm: Option<Spanned<String>>,
    pub hex: Option<Hex>,
    pub unwind: Option<Parts>,
    pub unwind_rva: Option<u32>,
    #[serde(alias = "packed")]
    pub unwind_word: Option<u32>,
    pub unwind_means: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ContractKeys {
    pub frame: Option<FrameKind>,
    pub helper: bool,
    pub moves_sp: i32,
    pub pops: u32,
    pub changes: Option<Spanned<String>>,
    pub also_keeps: Option<Spanned<String>>,
    pub noreturn: bool,
    pub no_home_area: bool,
    pub manages: Option<Spanned<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Row {
    pub offset: Option<u32>,
    pub hex: Option<Hex>,
    pub asm: String,
    pub region: Option<Region>,
    pub handler: bool,
    pub saves: Option<Spanned<String>>,
    pub restores: Option<Spanned<String>>,
    pub spends_slots: bool,
    pub stop: bool,
    pub features: Vec<Feature>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct DataKeys {
    #[serde(default)]
    pub image: u8,
    pub rva: u32,
    pub hex: Parts,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PointerKeys {
    #[serde(default)]
    pub image: u8,
    pub rva: u32,
    pub target: String,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct PathKeys {
    pub entry: Option<String>,
    pub inputs: Vec<InputKeys>,
    pub interrupts: Vec<InterruptKeys>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct InputKeys {
    pub function: Option<String>,
    pub offset: u32,
    pub register: Spanned<String>,
    pub value: Option<i64>,
    pub address_of: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct InterruptKeys {
    pub function: Option<String>,
    pub offset: u32,
    pub handler: String,
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Hex(pub Vec<u8>);

impl TryFrom<String> for Hex {
    type Error = hex::HexError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        hex::decode(&text).map(Self)
    }
}

/// Bytes as one string of hex, or as a list of parts with their meanings.
pub(super) struct Parts(pub Vec<Described>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct PartKeys {
    hex: Option<Hex>,
    word: Option<u32>,
    #[serde(default)]
    means: String,
}

impl<'de> Deserialize<'de> for Parts {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(PartsVisitor)
    }
}

struct PartsVisitor;

impl<'de> de::Visitor<'de> for PartsVisitor {
    type Value = Parts;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string of hex, or a list of { hex = \"…\", means = \"…\" }")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Parts, E> {
        Ok(Parts(vec![Described {
            bytes: hex::decode(text).map_err(E::custom)?,
            meaning: "".into(),
        }]))
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<Parts, A::Error> {
        let mut parts = Vec::new();
        while let Some(PartKeys { hex, word, means }) = list.next_element()? {
            let bytes = match (hex, word) {
                (Some(Hex(bytes)), None) => bytes,
                (None, Some(word)) => word.to_le_bytes().to_vec(),
                _ => return Err(de::Error::custom("a part needs one of `hex` and `word`")),
            };
            let meaning = means.into();
            parts.push(Described { bytes, meaning });
        }
        Ok(Parts(parts))
    }
}
