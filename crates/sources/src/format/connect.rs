//! The schema that Kafka Connect's JSON converter writes beside each payload.

use super::shape::{LogicalType, Shape};
use super::value::Value;

/// Nothing if it is no schema. The document's own bounds hold for it.
pub fn connect_shape(schema: Value) -> Option<Shape> {
    let text = |name| schema.field(name).and_then(Value::as_str);
    let scale = schema.field("parameters").and_then(|parameters| parameters.field("scale")?.as_integer());
    let named =
        text("name").and_then(|name| LogicalType::named(name, scale.and_then(|scale| scale.try_into().ok())));
    let usual = if text("type")? == "bytes" { LogicalType::Bytes } else { LogicalType::Plain };

    let mut shape = Shape::of(named.unwrap_or(usual));
    for field in schema.field("fields").into_iter().flat_map(Value::children) {
        if let Some((name, inner)) = field.field("field").and_then(Value::as_str).zip(connect_shape(field)) {
            shape.fields.push((name.into(), inner));
        }
    }
    shape.items = schema.field("items").or(schema.field("values")).and_then(connect_shape).map(Box::new);
    Some(shape)
}
