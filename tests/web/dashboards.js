// Validates the dashboards against Grafana's own types, and checks what those leave open.

import assert from "node:assert/strict";
import { readdirSync, readFileSync } from "node:fs";
import Ajv from "ajv";
import { createGenerator } from "ts-json-schema-generator";

const PANELS = ["stat", "timeseries", "bargauge", "table", "state-timeline"];
const UNITS = ["none", "short", "percentunit", "s", "bytes", "cps", "cpm", "reqps"];

const path = "node_modules/@grafana/schema/dist/types/raw/dashboard/x/types.gen.d.ts";
const validate = new Ajv({ strict: false }).compile(createGenerator({ path, skipTypeCheck: true }).createSchema("Dashboard"));

function check(dashboard) {
  assert.ok(validate(dashboard), JSON.stringify(validate.errors));
  assert.equal(dashboard.templating.list[0].type, "datasource");
  assert.equal(new Set(dashboard.panels.map((panel) => panel.id)).size, dashboard.panels.length);
  for (const panel of dashboard.panels) {
    assert.ok(PANELS.includes(panel.type) && UNITS.includes(panel.fieldConfig.defaults.unit), panel.title);
    assert.ok(panel.description && panel.gridPos.x + panel.gridPos.w <= 24, panel.title);
    assert.ok(panel.targets.length > 0 && panel.targets.every((target) => target.expr), panel.title);
    assert.match(panel.datasource.uid, /^\$\{datasource\}$/);
  }
}

for (const name of readdirSync("../../dashboards")) {
  const text = readFileSync(`../../dashboards/${name}`, "utf8");
  check(JSON.parse(text));
  for (const [right, wrong] of [['"gridPos"', '"gridpos"'], ['"expr"', '"exp"'], ['"unit": "', '"unit": "x'], ['"mode": "absolute"', '"mode": 1']]) {
    assert.throws(() => check(JSON.parse(text.replace(right, wrong))), `${wrong} in ${name} went unnoticed`);
  }
  console.log(`${name} is valid`);
}
