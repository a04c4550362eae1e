//! Reads one configuration key `process_messages`, and starts the guests of its chain.
//!
//! A *chain* is a sequence of *processors*, each of which is a guest (a running WebAssembly module). Their order is: the
//! built-in rules, the named modules, the router's alerts, and `downsample`.

use ccrt_capabilities::Grants;
use ccrt_config::{ConfigError, ConfigNode, ConfigValue, OtherKeys, schema};
use ccrt_rollout::ModuleInstance;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;

use super::{ChainProcessor, ProcessorChain};
use crate::builtin::BuiltinGuest;
use crate::registry::ModuleRegistry;
use crate::rules_schema::rules_schema;
use crate::tables::ALERTS_TABLE;

/// The name under which the alerts keep their state. It differs from `alerts`, which a site may call a module.
const ALERTS_STATE_NAME: &str = "ccrt.alerts";

/// The rules for messages and the modules that run after them, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
struct RawProcessMessagesConfig {
    /// The names of processors in `modules`, which run in this order after the rules.
    #[serde(default)]
    #[schemars(with = "Vec<String>")]
    modules: Vec<ConfigNode>,
    /// Replaces each series' samples by one for each window of time, after the rules and the modules.
    #[schemars(skip)]
    downsample: Option<ConfigNode>,
    /// The rules, which the built-in guest reads.
    #[serde(rename = "$flatten_rules")]
    #[schemars(skip)]
    rules: OtherKeys,
}

/// Returns the schema of a `process_messages`.
pub fn process_messages_schema(generator: &mut SchemaGenerator) -> Schema {
    let object = schema::all_of([schema::of::<RawProcessMessagesConfig>(generator), rules_schema()]);
    schema::named(generator, "process_messages", schema::one_or_many(object))
}

impl ProcessorChain {
    /// Starts the guests for `process_messages`. `place` names the chain's owner, such as `sink.out`.
    pub fn read(
        place: &str,
        process_messages: Option<&ConfigNode>,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        Self::read_with_legacy_rules(place, process_messages, Vec::new(), modules)
    }

    /// Works like [`read`](Self::read), with the rules that older files have directly in `router`.
    pub fn read_with_legacy_rules(
        place: &str,
        process_messages: Option<&ConfigNode>,
        legacy_rules: Vec<(String, ConfigNode)>,
        modules: &ModuleRegistry,
    ) -> Result<Self, ConfigError> {
        let mut module_names = Vec::new();
        let mut downsampling = Vec::new();
        let mut rules = legacy_rules;
        if let Some(process_messages) = process_messages {
            let mut has_rules = false;
            for object in process_messages.one_or_many() {
                let raw_config: RawProcessMessagesConfig = object.deserialize()?;
                module_names.extend(raw_config.modules);
                downsampling.extend(raw_config.downsample.iter().flat_map(ConfigNode::one_or_many).cloned());
                has_rules |= !raw_config.rules.0.entries()?.is_empty();
            }
            if has_rules {
                rules.push(("process_messages".into(), process_messages.clone()));
            }
        }

        let mut chain = Self::default();
        if let Some((_, last_rule)) = rules.last() {
            let config = last_rule.with_entries(rules.iter().cloned());
            let grants = modules.tables().grants_for_rules(&config);
            chain.processors.push(start_builtin(BuiltinGuest::Rules, place, config, grants, modules)?);
        }
        for name in &module_names {
            chain.processors.push(ChainProcessor { instance: modules.start_named(name, place)?, builtin: None });
        }
        if let Some(first) = downsampling.first().cloned() {
            let config = first.with_value(ConfigValue::List(downsampling));
            chain.processors.push(start_builtin(BuiltinGuest::Downsample, place, config, Grants::default(), modules)?);
        }
        Ok(chain)
    }

    /// Adds an instance of each of the registry's modules that isn't in the chain yet.
    pub fn append_remaining_modules(&mut self, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        let present: Vec<_> =
            self.processors.iter().map(|processor| processor.instance.settings().name.clone()).collect();
        for deployment in modules.deployments() {
            if !present.iter().any(|name| name == deployment.name()) {
                let unnamed_place = "";
                let instance = modules.start(deployment, unnamed_place, None)?;
                self.insert_before_downsampling(ChainProcessor { instance, builtin: None });
            }
        }
        Ok(())
    }

    /// Adds the built-in guest for alerts with its `config`.
    pub fn add_alerts(&mut self, place: &str, config: ConfigNode, modules: &ModuleRegistry) -> Result<(), ConfigError> {
        let grants = Grants { publish: vec![(ALERTS_TABLE.into(), config.clone())], ..Grants::default() };
        self.insert_before_downsampling(start_builtin(BuiltinGuest::Alerts, place, config, grants, modules)?);
        Ok(())
    }

    /// Returns true if an earlier configuration has left alerts at `place`, which the guest for alerts has to resolve.
    pub fn has_leftover_alerts(place: &str, modules: &ModuleRegistry) -> bool {
        modules.tables().firing_alerts().status().rows > 0
            || modules.state_of(ALERTS_STATE_NAME, place).lock().keys().next().is_some()
    }

    fn insert_before_downsampling(&mut self, processor: ChainProcessor) {
        let position = self.processors.iter().position(|other| other.is(BuiltinGuest::Downsample));
        self.processors.insert(position.unwrap_or(self.processors.len()), processor);
    }
}

fn start_builtin(
    guest: BuiltinGuest,
    place: &str,
    config: ConfigNode,
    grants: Grants,
    modules: &ModuleRegistry,
) -> Result<ChainProcessor, ConfigError> {
    let (module, mut settings) = modules.builtin(guest, &format!("{place} {}", guest.name()), config, grants)?;
    if guest == BuiltinGuest::Alerts {
        settings.context.state = Some(modules.state_of(ALERTS_STATE_NAME, place));
    }
    Ok(ChainProcessor { instance: ModuleInstance::fixed(module.clone(), settings)?, builtin: Some((guest, module)) })
}
