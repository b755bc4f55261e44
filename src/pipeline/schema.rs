//! The pipeline's JSON Schema, from the same types that read it.

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use crate::estimator::ESTIMATORS;
use crate::spec::Spec;
use crate::spec::model::ModelSpec;

/// Draft 7, which editors support best.
pub fn schema() -> Value {
    let mut generator = SchemaSettings::draft07().with(|settings| settings.inline_subschemas = true).into_generator();
    let properties = |schema: schemars::Schema| -> Map<String, Value> {
        schema.get("properties").and_then(Value::as_object).cloned().unwrap_or_default()
    };
    let mut shared = properties(ModelSpec::json_schema(&mut generator));
    shared["estimator"] = json!({"enum": ESTIMATORS.iter().map(|entry| entry.name).collect::<Vec<_>>()});
    let own_keys = ESTIMATORS.iter().map(|entry| {
        let own = (entry.schema)(&mut generator);
        let required = own.get("required").cloned().unwrap_or(json!([]));
        let mut keys = properties(own);
        keys.extend(shared.keys().map(|key| (key.clone(), json!(true))));
        json!({
            "if": {"properties": {"estimator": {"const": entry.name}}, "required": ["estimator"]},
            "then": {"properties": keys, "required": required, "additionalProperties": false},
        })
    });
    let own_keys: Vec<Value> = own_keys.collect();
    let mut schema = generator.into_root_schema_for::<Spec>().to_value();
    schema["title"] = "panelmill pipeline".into();
    schema["properties"]["models"]["additionalProperties"] =
        json!({"type": "object", "properties": shared, "required": ["estimator"], "allOf": own_keys});
    allow_one_for_a_list(&mut schema);
    schema
}

/// The reader takes one item wherever it takes a list.
fn allow_one_for_a_list(schema: &mut Value) {
    match schema {
        Value::Array(items) => items.iter_mut().for_each(allow_one_for_a_list),
        Value::Object(keys) => {
            keys.values_mut().for_each(allow_one_for_a_list);
            if let Some(item) = keys.get("items").filter(|item| item.is_object()).cloned()
                && let Some(kind) = keys.shift_remove("type")
            {
                let items = keys.shift_remove("items");
                keys.insert("anyOf".into(), json!([{"type": kind, "items": items}, item]));
            }
        }
        _ => {}
    }
}
