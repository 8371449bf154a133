// The cockpit is checked against the OpenAPI document.
type Api = import("./generated/api").components["schemas"];
