//! A parsed record, in JSON or Avro: all its values in one list, each followed by those inside it.

use std::borrow::Cow;
use std::fmt;

use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};
use tailwatch_monitor::book::{MAX_DEPTH, MAX_RECORD_BYTES};
use tailwatch_risk::portfolio::Text;

/// JSON of the largest size has fewer. In Avro a value can take no bytes, so the size alone bounds nothing.
pub const MAX_VALUES: usize = MAX_RECORD_BYTES;
const USUAL_VALUES: usize = 48;

#[derive(Debug)]
pub enum Content<'a> {
    Null,
    Flag(bool),
    Integer(i64),
    /// Above the largest `i64`.
    Unsigned(u64),
    Number(f64),
    Text(Cow<'a, str>),
    Bytes(Cow<'a, [u8]>),
    Object,
    Array,
}

/// Avro's names are its schema's, and not the record's.
#[derive(Debug)]
pub enum Name<'a> {
    Borrowed(&'a str),
    Copied(Text),
}

#[derive(Debug)]
pub struct Node<'a> {
    /// Empty at the top, and in an array.
    name: Name<'a>,
    pub content: Content<'a>,
    /// How many nodes lie inside it.
    pub inner: usize,
}

impl Node<'_> {
    #[inline]
    pub fn name(&self) -> &str {
        match &self.name {
            Name::Borrowed(name) => name,
            Name::Copied(name) => name,
        }
    }
}

#[derive(Debug)]
pub struct Document<'a> {
    /// Never empty.
    pub nodes: Vec<Node<'a>>,
}

impl<'a> Document<'a> {
    pub fn read<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        let mut nodes = Vec::with_capacity(USUAL_VALUES);
        NodeReader { nodes: &mut nodes, name: Name::Borrowed(""), depth: 0 }.deserialize(deserializer)?;
        Ok(Self { nodes })
    }

    pub fn from_json(json: &'a str) -> serde_json::Result<Self> {
        let mut deserializer = serde_json::Deserializer::from_str(json);
        let document = Self::read(&mut deserializer)?;
        deserializer.end()?;
        Ok(document)
    }

    pub fn of_text(text: &'a str) -> Self {
        Self { nodes: vec![Node { name: Name::Borrowed(""), content: Content::Text(text.into()), inner: 0 }] }
    }
}

/// The words of the error for a record that is out of bounds.
pub const OUT_OF_BOUNDS: &str = "the record nests too deep or has too many values";

struct NodeReader<'n, 'a> {
    nodes: &'n mut Vec<Node<'a>>,
    name: Name<'a>,
    depth: usize,
}

impl<'n, 'a> NodeReader<'n, 'a> {
    // A node that is handed over in memory costs more than parsing it does.
    #[inline(always)]
    fn push<E: de::Error>(self, content: Content<'a>) -> Result<(), E> {
        if self.nodes.len() >= MAX_VALUES {
            return Err(E::custom(OUT_OF_BOUNDS));
        }
        self.nodes.push(Node { name: self.name, content, inner: 0 });
        Ok(())
    }

    /// `read_inner` adds the values inside it, at the depth that it is given.
    fn push_container<E: de::Error>(
        self,
        content: Content<'a>,
        read_inner: impl FnOnce(&mut Vec<Node<'a>>, usize) -> Result<(), E>,
    ) -> Result<(), E> {
        let Self { nodes, name, depth } = self;
        if depth >= MAX_DEPTH {
            return Err(E::custom(OUT_OF_BOUNDS));
        }
        let place = nodes.len();
        NodeReader { nodes, name, depth }.push(content)?;
        read_inner(nodes, depth + 1)?;
        nodes[place].inner = nodes.len() - place - 1;
        Ok(())
    }
}

impl<'a> DeserializeSeed<'a> for NodeReader<'_, 'a> {
    type Value = ();

    #[inline]
    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for NodeReader<'_, 'a> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }
    #[inline]
    fn visit_unit<E: de::Error>(self) -> Result<(), E> {
        self.push(Content::Null)
    }
    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        self.push(Content::Flag(value))
    }
    #[inline]
    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        self.push(Content::Integer(value))
    }
    #[inline]
    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.push(i64::try_from(value).map_or(Content::Unsigned(value), Content::Integer))
    }
    /// By way of its text, so that an LGD of 0.45 does not become 0.449999988.
    fn visit_f32<E: de::Error>(self, value: f32) -> Result<(), E> {
        self.push(Content::Number(value.to_string().parse().unwrap_or(f64::NAN)))
    }
    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        self.push(Content::Number(value))
    }
    #[inline]
    fn visit_borrowed_str<E: de::Error>(self, value: &'a str) -> Result<(), E> {
        self.push(Content::Text(value.into()))
    }
    fn visit_str<E: de::Error>(self, value: &str) -> Result<(), E> {
        self.push(Content::Text(value.to_owned().into()))
    }
    fn visit_borrowed_bytes<E: de::Error>(self, value: &'a [u8]) -> Result<(), E> {
        self.push(Content::Bytes(value.into()))
    }
    fn visit_bytes<E: de::Error>(self, value: &[u8]) -> Result<(), E> {
        self.push(Content::Bytes(value.to_vec().into()))
    }
    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        self.push_container(Content::Array, |nodes, depth| {
            while items.next_element_seed(NodeReader { nodes, name: Name::Borrowed(""), depth })?.is_some() {}
            Ok(())
        })
    }
    fn visit_map<A: MapAccess<'a>>(self, mut entries: A) -> Result<(), A::Error> {
        self.push_container(Content::Object, |nodes, depth| {
            while let Some(name) = entries.next_key_seed(NameReader)? {
                entries.next_value_seed(NodeReader { nodes, name, depth })?;
            }
            Ok(())
        })
    }
}

struct NameReader;

impl<'a> DeserializeSeed<'a> for NameReader {
    type Value = Name<'a>;

    #[inline]
    fn deserialize<D: Deserializer<'a>>(self, deserializer: D) -> Result<Name<'a>, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl<'a> Visitor<'a> for NameReader {
    type Value = Name<'a>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a name")
    }
    #[inline]
    fn visit_borrowed_str<E>(self, name: &'a str) -> Result<Name<'a>, E> {
        Ok(Name::Borrowed(name))
    }
    #[inline]
    fn visit_str<E>(self, name: &str) -> Result<Name<'a>, E> {
        Ok(Name::Copied(name.into()))
    }
}
