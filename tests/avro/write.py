"""Writes the Avro tests' records with clients that share no code with tailwatch: Confluent's, and fastavro.

usage: write.py first|second|third BROKERS TOPIC REGISTRY CERTIFICATE
       write.py single-object BROKERS TOPIC FOLDER
       write.py fixture > crates/sources/tests/sources/avro.json
"""

import io
import json
import sys
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path
from typing import Any

import fastavro
from confluent_kafka import Producer
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

Json = dict[str, Any]
TIME = datetime(2026, 3, 3, 9, tzinfo=UTC)


def record(name: str, /, **fields: Any) -> Json:
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "namespace": "bank", "fields": listed}


def decimal(scale: int, precision: int = 18) -> Json:
    return {"type": "bytes", "logicalType": "decimal", "precision": precision, "scale": scale}


DAY = {"type": "int", "logicalType": "date"}
MICROS = {"type": "long", "logicalType": "timestamp-micros"}
KEY = record("Key", acct="string")
MONEY = record("Money", amount=decimal(4), ccy="string")
FIRST = record("Loan", acct="string", cust="long", balance=decimal(2), changed=MICROS, grade="string")
# Another order, another scale, and two more fields.
SECOND = record(
    "Loan", changed=MICROS, grade="string", note="string", cust="long", acct="string", balance=decimal(3), due=DAY
)
THIRD = record(
    "Loan", acct="string", cust="long", balance=decimal(2), changed=MICROS, grade="string", security="bank.Money"
)
OWN_EVENT = record(
    "Event",
    id="string",
    time=MICROS,
    type={"type": "enum", "name": "Kind", "symbols": ["LOAN_ORIGINATED", "LOAN_CLOSED"]},
    loan="string",
    obligor="string",
    segment="string",
    rating=["null", "string"],
    exposure=decimal(2),
    undrawn=["null", decimal(30, 60)],
    lgd="float",
    maturity=[DAY, "null"],
    tags={"type": "array", "items": "string"},
)


def own_event(loan: str, exposure: str, undrawn: str | None = None) -> Json:
    return {
        "id": loan,
        "time": TIME,
        "type": "LOAN_ORIGINATED",
        "loan": loan,
        "obligor": "ACME",
        "segment": "energy",
        "rating": "BB",
        "exposure": Decimal(exposure),
        "undrawn": undrawn and Decimal(undrawn),
        "lgd": 0.45,
        "maturity": date(2031, 6, 30),
        "tags": ["a", "b"],
    }


def loan(acct: str, balance: str, **more: Any) -> Json:
    return {"acct": acct, "cust": 7, "balance": Decimal(balance), "changed": TIME, "grade": "BB", **more}


def single_object(schema: Json, value: Json) -> bytes:
    fingerprint = fastavro.schema.fingerprint(fastavro.schema.to_parsing_canonical_form(schema), "CRC-64-AVRO")
    body = io.BytesIO()
    fastavro.schemaless_writer(body, schema, value)
    return b"\xc3\x01" + bytes.fromhex(fingerprint) + body.getvalue()


def through_registry(phase: str, producer: Producer, topic: str, url: str, certificate: str) -> None:
    login = "tailwatch:registry-password"
    registry = SchemaRegistryClient({"url": url, "ssl.ca.location": certificate, "basic.auth.user.info": login})

    def send(schema: Schema, acct: str, value: Json | None, **settings: Any) -> None:
        settings["subject.name.strategy.type"] = "TOPIC"
        headers: list[tuple[str, bytes]] = []
        key_context = SerializationContext(topic, MessageField.KEY, headers)
        key = AvroSerializer(registry, json.dumps(KEY), conf=settings)({"acct": acct}, key_context)
        context = SerializationContext(topic, MessageField.VALUE, headers)
        body = AvroSerializer(registry, schema, conf=settings)(value, context)
        producer.produce(topic, body, key, partition=0, headers=headers)

    if phase == "first":
        send(Schema(json.dumps(FIRST)), "A", loan("A", "100.25"))
        send(Schema(json.dumps(FIRST)), "B", loan("B", "200.50"))
    elif phase == "second":
        send(Schema(json.dumps(SECOND)), "C", loan("C", "900.125", note="x", due=date(2031, 6, 30)))
        send(Schema(json.dumps(SECOND)), "A", None)
    else:
        registry.register_schema("types/money", Schema(json.dumps(MONEY)))
        schema = Schema(json.dumps(THIRD), references=[SchemaReference("bank.Money", "types/money", 1)])
        value = loan("D", "50.00", security={"amount": Decimal("12.3456"), "ccy": "EUR"})
        send(schema, "D", value, **{"schema.id.serializer": header_schema_id_serializer})


def debezium_example() -> tuple[Json, Json]:
    """As Confluent's converter describes the loans of config/debezium: Debezium's own types have only `connect.name`."""
    variable = record("VariableScaleDecimal", scale="int", value="bytes")
    variable["connect.name"] = "io.debezium.data.VariableScaleDecimal"
    row = record(
        "Value",
        acct_no="string",
        cust_no="int",
        product_cd="string",
        ccy="string",
        os_principal={
            **decimal(2),
            "connect.name": "org.apache.kafka.connect.data.Decimal",
            "connect.parameters": {"scale": "2"},
        },
        credit_line=["null", variable],
        spread_bp=["null", decimal(1)],
        final_due=["null", {"type": "int", "connect.name": "io.debezium.time.Date"}],
        acct_status="string",
        dpd="int",
        last_change={"type": "long", "connect.name": "io.debezium.time.MicroTimestamp"},
    )
    after = {
        "acct_no": "L-02",
        "cust_no": 1001,
        "product_cd": "RCF",
        "ccy": "EUR",
        "os_principal": Decimal("2000000.50"),
        "credit_line": {"scale": 3, "value": (4000000125).to_bytes(5)},
        "spread_bp": Decimal("95.5"),
        "final_due": 21639,
        "acct_status": "ACT",
        "dpd": 0,
        "last_change": 1772528400000000,
    }
    source = {"version": "3.7.1.Final", "connector": "postgresql", "name": "core", "ts_ms": 1772528400000}
    source |= {"snapshot": "false", "db": "postgres", "sequence": '[null,"22275520"]', "ts_us": 1772528400000000}
    source |= {"schema": "public", "table": "loans", "txId": 732, "lsn": 22275520}
    source_type = record("Source", **{name: "long" if isinstance(v, int) else "string" for name, v in source.items()})
    envelope = record(
        "Envelope", before=["null", row], after=["null", "bank.Value"], source=source_type, op="string", ts_ms="long"
    )
    return envelope, {"before": None, "after": after, "source": source, "op": "c", "ts_ms": 1772528400123}


def fixture() -> Json:
    envelope, change = debezium_example()
    row = envelope["fields"][0]["type"][1]
    examples = {
        "own": (OWN_EVENT, own_event("A", "2500000.75")),
        "wide": (OWN_EVENT, own_event("B", "-0.01", "123456789012.5")),
        "debezium": (envelope, change),
        "row": (row, change["after"]),
    }
    return {
        name: {"schema": json.dumps(schema), "record": single_object(schema, value).hex()}
        for name, (schema, value) in examples.items()
    }


def main(phase: str, *arguments: str) -> None:
    if phase == "fixture":
        print(json.dumps(fixture(), indent=1))
        return
    brokers, topic, *rest = arguments
    producer = Producer({"bootstrap.servers": brokers, "enable.idempotence": True})
    if phase == "single-object":
        Path(rest[0], "event.avsc").write_text(json.dumps(OWN_EVENT))
        producer.produce(topic, single_object(OWN_EVENT, own_event("A", "1500.75")))
        producer.produce(topic, single_object(FIRST, loan("B", "1.00")))
    else:
        through_registry(phase, producer, topic, *rest)
    if producer.flush(30):
        sys.exit("the broker did not take the records")


main(*sys.argv[1:])
