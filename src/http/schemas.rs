//! JSON Schemas, AsyncAPI and OpenAPI, all generated from the types that are sent and received.

use schemars::generate::SchemaSettings;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Map, Value, json};

use super::access::Role;
use super::call::Problem;
use super::reads::Quoted;
use super::routes::{self, Describe, JSON};
use crate::book::wire::{Origination, WireEvent};
use crate::kafka::CapitalRecord;
use crate::limits::{Alert, Command};
use crate::monitor::{Rejected, Report};

/// The body of a request for a quote. `pricing::Deal` reads it.
pub struct DealRequest;

impl JsonSchema for DealRequest {
    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Deal".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut loan = Origination::json_schema(generator);
        loan.insert("required".into(), json!(["obligor", "exposure", "lgd"]));
        if let Some(Value::Object(properties)) = loan.get_mut("properties") {
            properties.insert(
                "repayment".into(),
                json!({"enum": ["linear", "bullet"], "description": "For the fair rate"}),
            );
        }
        let sale = json!({
            "type": "object",
            "description": "Part of all loans to an obligor: an amount, a share, or else all",
            "required": ["type", "obligor"],
            "properties": {"type": {"const": "sale"}, "obligor": {"type": "string"}, "exposure": {"type": "number"}, "share": {"type": "number"}},
        });
        let event = json!({
            "type": "object",
            "description": "An event without its id and time",
            "required": ["type"],
            "properties": {"type": {"enum": ["loan_closed", "rating_migrated", "obligor_defaulted", "obligor_cured", "obligor_updated", "market_observed"]}},
        });
        let leg = json!({"anyOf": [loan, sale, event]});
        json_schema!({"anyOf": [leg, {"type": "object", "required": ["legs"], "properties": {"legs": {"type": "array", "items": leg, "minItems": 1, "maxItems": 200}}}]})
    }
}

fn generator(settings: SchemaSettings) -> SchemaGenerator {
    settings.with(|settings| settings.definitions_path = "/components/schemas".into()).into_generator()
}

pub fn openapi() -> Value {
    let (mut generator, mut paths) = (generator(SchemaSettings::draft2020_12()), Map::new());
    let problem = generator.subschema_for::<Problem>();
    for route in routes::all() {
        let query = route.parameters.iter().map(|(name, kind, about)| json!({"name": name, "in": "query", "description": about, "schema": {"type": kind}}));
        let id = route
            .path
            .contains("{id}")
            .then(|| json!({"name": "id", "in": "path", "required": true, "schema": {"type": "string"}}));
        let mut operation = json!({
            "summary": route.summary,
            "parameters": id.into_iter().chain(query).collect::<Vec<_>>(),
            "security": match route.role {
                Role::Anyone => json!([]),
                Role::Read => json!([{"token": ["read"]}]),
                Role::Write => json!([{"token": ["write"]}]),
            },
            "responses": {
                "200": {"description": "Done", "content": {route.content_type: {"schema": (route.response)(&mut generator)}}},
                "default": {"description": "Refused", "content": {JSON: {"schema": problem}}},
            },
        });
        if let Some(request) = route.request {
            operation["requestBody"] = json!({"content": {JSON: {"schema": request(&mut generator)}}});
        }
        paths.entry(route.path).or_insert(json!({}))[route.method.as_str().to_lowercase()] = operation;
    }
    json!({
        "openapi": "3.1.0",
        "info": {"title": "tailwatch", "version": "1"},
        "paths": paths,
        "components": {
            "schemas": generator.take_definitions(true),
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer", "description": "Needed only if http.tokens lists any"}},
        },
    })
}

fn asyncapi() -> Value {
    let mut generator = generator(SchemaSettings::draft07());
    let topics: [(&str, &str, &str, &str, Describe); 5] = [
        (
            "events",
            "loan-events",
            "receive",
            "Each topic in kafka.topics, with any keys",
            SchemaGenerator::subschema_for::<WireEvent>,
        ),
        (
            "alerts",
            "tailwatch.alerts",
            "send",
            "At least once, keyed by limit and key",
            SchemaGenerator::subschema_for::<Alert>,
        ),
        (
            "capital",
            "tailwatch.capital",
            "send",
            "Compacted",
            SchemaGenerator::subschema_for::<CapitalRecord>,
        ),
        (
            "rejected",
            "tailwatch.rejected",
            "send",
            "At least once, keyed by origin",
            SchemaGenerator::subschema_for::<Rejected>,
        ),
        (
            "control",
            "tailwatch.control",
            "send",
            "The whole audit trail. Only tailwatch writes here",
            SchemaGenerator::subschema_for::<Command>,
        ),
    ];
    let (mut channels, mut operations) = (Map::new(), Map::new());
    for (name, address, action, about, describe) in topics {
        let messages = json!({name: {"contentType": JSON, "payload": describe(&mut generator)}});
        channels.insert(name.into(), json!({"address": address, "description": about, "messages": messages}));
        operations.insert(
            name.into(),
            json!({"action": action, "channel": {"$ref": format!("#/channels/{name}")}}),
        );
    }
    json!({
        "asyncapi": "3.0.0",
        "info": {"title": "tailwatch", "version": "1"},
        "channels": channels,
        "operations": operations,
        "components": {"schemas": generator.take_definitions(true)},
    })
}

/// Each document with its file's name.
pub fn documents() -> Vec<(&'static str, Value)> {
    fn schema<T: JsonSchema>() -> Value {
        schemars::schema_for!(T).to_value()
    }
    vec![
        ("event.schema.json", schema::<WireEvent>()),
        ("alert.schema.json", schema::<Alert>()),
        ("capital.schema.json", schema::<CapitalRecord>()),
        ("rejected.schema.json", schema::<Rejected>()),
        ("report.schema.json", schema::<Report>()),
        ("quote.schema.json", schema::<Quoted>()),
        ("asyncapi.json", asyncapi()),
        ("openapi.json", openapi()),
    ]
}
