//! Assembles the JSON Schema of the agent's main file from those of its sections.

use ccrt_api::fleet::FleetConfig;
use ccrt_config::{AgentConfig, AgentSectionSchemas, schema};
use ccrt_pipeline::{ModuleRegistry, TableSet, process_messages_schema};
use ccrt_sinks::SinkRegistry;
use schemars::{Schema, SchemaGenerator};

use crate::collector::collectors_schema;
use crate::router_config::RawRouterConfig;

/// Returns the schema of the agent's main file, with the sink types of `sinks`.
///
/// The caller passes the schema of the section `admin`, because the crate that reads it depends on this one.
pub fn config_schema(generator: &mut SchemaGenerator, sinks: &SinkRegistry, admin: Schema) -> Schema {
    let peer_rules = schema::object_with([("process_messages", process_messages_schema(generator))]);
    let receiver = schema::all_of([ccrt_receivers::schema(generator), peer_rules.clone()]);
    let sink = schema::all_of([sinks.schema(generator), peer_rules]);
    let sections = AgentSectionSchemas {
        modules: ModuleRegistry::schema(generator),
        tables: TableSet::schema(generator),
        collectors: collectors_schema(generator),
        receivers: schema::map_of(receiver),
        router: schema::of::<RawRouterConfig>(generator),
        sinks: schema::map_of(sink),
        spool: ccrt_sinks::spool_schema(generator),
        admin,
        fleet: FleetConfig::schema(generator),
    };
    AgentConfig::schema(generator, sections)
}
