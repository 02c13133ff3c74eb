//! The JSON shapes that vector files and the `exec:` protocol share.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, Visitor},
};

use crate::{ActiveHandler, Facts, PcKind, Region};

/// A number in hex, as a string, since many JSON readers round past 53 bits.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Hex<T = u64>(pub(super) T);

impl<T: fmt::LowerHex> Serialize for Hex<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{:x}", self.0))
    }
}

impl<'de, T: TryFrom<u128>> Deserialize<'de> for Hex<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Digits<T>(PhantomData<T>);

        impl<T: TryFrom<u128>> Visitor<'_> for Digits<T> {
            type Value = Hex<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                write!(f, "a string of at most {} hex digits", 2 * size_of::<T>())
            }

            fn visit_str<E: de::Error>(self, text: &str) -> Result<Hex<T>, E> {
                let number = u128::from_str_radix(text.strip_prefix("0x").unwrap_or(text), 16);
                let number = number.ok().and_then(|number| number.try_into().ok());
                let invalid = || E::invalid_value(de::Unexpected::Str(text), &self);
                number.map(Hex).ok_or_else(invalid)
            }
        }

        deserializer.deserialize_str(Digits(PhantomData))
    }
}

/// A JSON object that keeps its order.
#[derive(Clone, Debug)]
pub(super) struct Pairs<K, V>(pub(super) Vec<(K, V)>);

impl<K, V> Pairs<K, V> {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<K, V> Default for Pairs<K, V> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<K: Serialize, V: Serialize> Serialize for Pairs<K, V> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(key, value)| (key, value)))
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Deserialize<'de> for Pairs<K, V> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self::default())
    }
}

impl<'de, K: Deserialize<'de>, V: Deserialize<'de>> Visitor<'de> for Pairs<K, V> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(pair) = map.next_entry()? {
            self.0.push(pair);
        }
        Ok(self)
    }
}

/// [`Facts`], each of which is absent if it is not stated.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct WireFacts {
    #[serde(skip_serializing_if = "Option::is_none")]
    region: Option<Region>,
    /// `null` states that there is no handler.
    #[serde(default, deserialize_with = "present")]
    #[serde(skip_serializing_if = "Option::is_none")]
    handler: Option<Option<WireHandler>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    establisher: Option<Hex>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pc_kind: Option<PcKind>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct WireHandler {
    address: Hex,
    data: Hex,
    search: bool,
    unwind: bool,
}

fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(
    value: D,
) -> Result<Option<T>, D::Error> {
    T::deserialize(value).map(Some)
}

impl From<Facts> for WireFacts {
    fn from(facts: Facts) -> Self {
        let handler = |handler: ActiveHandler| WireHandler {
            address: Hex(handler.address),
            data: Hex(handler.data),
            search: handler.search,
            unwind: handler.unwind,
        };
        Self {
            region: facts.region,
            handler: facts.handler.map(|stated| stated.map(handler)),
            establisher: facts.establisher.map(Hex),
            pc_kind: facts.pc_kind,
        }
    }
}

impl From<WireFacts> for Facts {
    fn from(facts: WireFacts) -> Self {
        let handler = |handler: WireHandler| ActiveHandler {
            address: handler.address.0,
            data: handler.data.0,
            search: handler.search,
            unwind: handler.unwind,
        };
        Self {
            region: facts.region,
            handler: facts.handler.map(|stated| stated.map(handler)),
            establisher: facts.establisher.map(|address| address.0),
            pc_kind: facts.pc_kind,
        }
    }
}

pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

/// `value` as one line of JSON, with its line feed.
pub(super) fn line(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("every key is a string") + "\n"
}
