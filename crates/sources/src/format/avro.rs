//! An Avro schema, and the records that were written with it.
//!
//! A record is always read with its writer's schema, and its fields are then found by name. So a schema can evolve freely.
//! The library reads only the plain types. The logical ones are in the [`Shape`], where Kafka Connect's are too.

use hashbrown::HashMap;
use serde_avro_fast::de::read::SliceRead;
use serde_avro_fast::de::{DeserializerConfig, DeserializerState};
use serde_avro_fast::schema::SchemaMut;
use serde_json::{Map, Value as Json};
use std::io::BufRead;
use tailwatch_monitor::book::{Code, MAX_DEPTH, Rejection};

use super::document::{Document, MAX_VALUES, OUT_OF_BOUNDS};
use super::shape::{LogicalType, Shape};

/// With all that it refers to.
pub const MAX_SCHEMA_BYTES: usize = 1 << 20;
/// A named type counts each time that it is used.
const MAX_TYPES: usize = 20_000;

#[derive(Debug)]
pub struct AvroSchema {
    plain: serde_avro_fast::Schema,
    pub(super) shape: Shape,
}

impl AvroSchema {
    /// `references` define the named types that it uses without defining them. An error completes "The schema …".
    pub fn parse(text: &str, references: &[String]) -> Result<Self, String> {
        if text.len() + references.iter().map(String::len).sum::<usize>() > MAX_SCHEMA_BYTES {
            return Err(format!("is larger than {MAX_SCHEMA_BYTES} bytes"));
        }
        let mut all = Vec::new();
        for text in std::iter::once(text).chain(references.iter().map(String::as_str)) {
            all.push(serde_json::from_str::<Json>(text).map_err(|error| format!("is not JSON: {error}"))?);
        }
        // This comes first, since it bounds what the library has to follow.
        let mut walk = ShapeWalk::default();
        for schema in &all {
            walk.define(schema, "");
        }
        let shapes = all.iter().map(|schema| walk.shape(schema, "", 0)).collect::<Result<Vec<_>, _>>()?;

        let plain_texts: Vec<String> =
            all.iter().map(|schema| without_logical_types(schema).to_string()).collect();
        let plain = SchemaMut::from_schemata(&plain_texts[0], &plain_texts[1..]).and_then(SchemaMut::freeze);
        let plain = plain.map_err(|error| format!("is not Avro: {error}"))?;
        Ok(Self { plain, shape: shapes.into_iter().next().unwrap_or_default() })
    }

    /// What single-object encoding knows it by. It leaves out the logical types.
    pub fn fingerprint(&self) -> [u8; 8] {
        *self.plain.rabin_fingerprint()
    }

    /// Whether both give every value the same scale and unit.
    pub fn reads_like(&self, other: &Self) -> bool {
        self.shape == other.shape
    }

    pub(super) fn read<'a>(&self, body: &'a [u8]) -> Result<Document<'a>, Rejection> {
        let mut config = DeserializerConfig::new(&self.plain);
        config.max_seq_size = usize::MAX;
        // The library counts a union as a level too. The document has the bounds that count.
        config.allowed_depth = 2 * MAX_DEPTH + 2;
        let mut state = DeserializerState::with_config(SliceRead::new(body), config);
        let mismatch = |what: String| {
            Rejection::of_record(
                Code::UnsupportedFormat,
                format!("the record does not fit its Avro schema: {what}"),
            )
        };
        let document = Document::read(state.deserializer()).map_err(|error| match error.to_string() {
            words if words.contains(OUT_OF_BOUNDS) => Rejection::of_record(
                Code::TooLarge,
                format!(
                    "the record nests deeper than {MAX_DEPTH} levels, or has more than {MAX_VALUES} values"
                ),
            ),
            words => mismatch(words),
        })?;
        match state.into_reader().fill_buf().map_or(0, <[u8]>::len) {
            0 => Ok(document),
            left => Err(mismatch(format!("{left} bytes are left over"))),
        }
    }
}

/// The library's decimals have at most 28 digits, and it would refuse a whole record for one longer value that nobody reads.
fn without_logical_types(schema: &Json) -> Json {
    const KEPT: [&str; 8] = ["type", "name", "namespace", "fields", "items", "values", "symbols", "size"];
    match schema {
        Json::Array(items) => items.iter().map(without_logical_types).collect(),
        Json::Object(object) => {
            let kept = object.iter().filter(|(key, _)| KEPT.contains(&key.as_str()));
            Json::Object(kept.map(|(key, value)| (key.clone(), without_logical_types(value))).collect())
        }
        other => other.clone(),
    }
}

type Object = Map<String, Json>;

#[derive(Default)]
struct ShapeWalk<'s> {
    /// The named types, by their full names.
    definitions: HashMap<String, &'s Object>,
    /// The records that the walk is inside.
    entered: Vec<String>,
    types: usize,
}

fn full_name(name: &str, namespace: &str) -> String {
    if name.contains('.') || namespace.is_empty() {
        name.trim_start_matches('.').into()
    } else {
        format!("{namespace}.{name}")
    }
}

fn namespace_of(full_name: &str) -> &str {
    full_name.rsplit_once('.').map_or("", |(namespace, _)| namespace)
}

/// The full name of a record, an enum or a fixed type.
fn defined_name(object: &Object, enclosing: &str) -> Option<String> {
    let namespace = object.get("namespace").and_then(Json::as_str).unwrap_or(enclosing);
    Some(full_name(object.get("name")?.as_str()?, namespace))
}

/// Each field's name and type.
fn fields_of(record: &Object) -> impl Iterator<Item = (&str, &Json)> {
    let fields = record.get("fields").and_then(Json::as_array).into_iter().flatten();
    fields.filter_map(|field| field.get("name")?.as_str().zip(field.get("type")))
}

fn items_of(object: &Object) -> Option<&Json> {
    object.get("items").or(object.get("values"))
}

fn logical_type(object: &Object) -> LogicalType {
    let text = |key: &str| object.get(key).and_then(Json::as_str);
    let is_bytes = matches!(text("type"), Some("bytes" | "fixed"));
    let connect_scale =
        object.get("connect.parameters").and_then(|parameters| parameters["scale"].as_str()?.parse().ok());
    // In Avro, a decimal that states no scale has none.
    let avro_scale = object.get("scale").map_or(Some(0), |scale| scale.as_i64()?.try_into().ok());
    let of_connect = text("connect.name").and_then(|name| LogicalType::named(name, connect_scale));
    let of_avro = text("logicalType").and_then(|name| LogicalType::named(name, avro_scale));
    match of_connect.filter(|logical| *logical != LogicalType::Bytes).or(of_avro) {
        Some(LogicalType::Decimal { .. }) if !is_bytes => LogicalType::Plain,
        Some(LogicalType::Decimal { scale }) => LogicalType::AvroDecimal { scale },
        Some(logical) => logical,
        None if is_bytes => LogicalType::Bytes,
        None => LogicalType::Plain,
    }
}

impl<'s> ShapeWalk<'s> {
    /// JSON's own bound on depth holds here.
    fn define(&mut self, schema: &'s Json, enclosing: &str) {
        match schema {
            Json::Array(branches) => {
                for branch in branches {
                    self.define(branch, enclosing);
                }
            }
            Json::Object(object) => {
                let name = defined_name(object, enclosing);
                let namespace = name.as_deref().map_or(enclosing, namespace_of);
                for inner in fields_of(object).map(|(_, inner)| inner).chain(items_of(object)) {
                    self.define(inner, namespace);
                }
                self.definitions.extend(name.map(|name| (name, object)));
            }
            _ => {}
        }
    }

    fn shape(&mut self, schema: &'s Json, enclosing: &str, depth: usize) -> Result<Shape, String> {
        self.types += 1;
        if self.types > MAX_TYPES || depth > 2 * MAX_DEPTH {
            return Err(format!("nests deeper than {MAX_DEPTH} levels, or has more than {MAX_TYPES} types"));
        }
        match schema {
            Json::String(name) if name == "bytes" => Ok(Shape::of(LogicalType::Bytes)),
            Json::String(name) => {
                let name = full_name(name, enclosing);
                match self.definitions.get(&name) {
                    Some(object) => self.shape_of_object(object, Some(name), enclosing, depth),
                    None => Ok(Shape::default()),
                }
            }
            Json::Array(branches) => self.shape_of_union(branches, enclosing, depth),
            Json::Object(object) => {
                self.shape_of_object(object, defined_name(object, enclosing), enclosing, depth)
            }
            _ => Err("has a type that is no name, union or object".into()),
        }
    }

    fn shape_of_object(
        &mut self,
        object: &'s Object,
        name: Option<String>,
        enclosing: &str,
        depth: usize,
    ) -> Result<Shape, String> {
        if name.as_ref().is_some_and(|name| self.entered.contains(name)) {
            return Ok(Shape::of(LogicalType::Unknown));
        }
        let namespace = name.as_deref().map_or(enclosing, namespace_of);
        let outside = self.entered.len();
        self.entered.extend(name.clone());
        let mut shape = Shape::of(logical_type(object));
        for (field, inner) in fields_of(object) {
            shape.fields.push((field.into(), self.shape(inner, namespace, depth + 1)?));
        }
        if let Some(items) = items_of(object) {
            shape.items = Some(Box::new(self.shape(items, namespace, depth + 1)?));
        }
        self.entered.truncate(outside);
        Ok(shape)
    }

    /// A value does not tell which branch it is of, so the branches are merged.
    fn shape_of_union(
        &mut self,
        branches: &'s [Json],
        enclosing: &str,
        depth: usize,
    ) -> Result<Shape, String> {
        let mut merged: Option<Shape> = None;
        // These cannot be taken for a count or for bytes.
        let is_unmistakable = |branch: &Json| {
            let name = branch.get("type").unwrap_or(branch).as_str();
            matches!(name, Some("null" | "boolean" | "float" | "double")) || *branch == "string"
        };
        for branch in branches.iter().filter(|branch| !is_unmistakable(branch)) {
            let shape = self.shape(branch, enclosing, depth + 1)?;
            merged = Some(match merged {
                Some(so_far) => merge(so_far, shape),
                None => shape,
            });
        }
        Ok(merged.unwrap_or_default())
    }
}

fn merge(mut one: Shape, other: Shape) -> Shape {
    if one.logical != other.logical {
        one.logical = LogicalType::Unknown;
    }
    let places: HashMap<_, _> = one.fields.iter().map(|(name, _)| name.clone()).zip(0..).collect();
    for (name, shape) in other.fields {
        match places.get(&name) {
            Some(place) => {
                let own: &mut (_, Shape) = &mut one.fields[*place];
                own.1 = merge(std::mem::take(&mut own.1), shape);
            }
            None => one.fields.push((name, shape)),
        }
    }
    one.items = match (one.items, other.items) {
        (Some(own), Some(others)) => Some(Box::new(merge(*own, *others))),
        (own, others) => own.or(others),
    };
    one
}
