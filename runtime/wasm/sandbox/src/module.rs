//! A compiled component that is linked to the host's functions, and is ready to be instantiated.
//!
//! A *guest* is a running WebAssembly module, and an *instance* is one run of it, which a fault such as a trap ends. A
//! processor's *tiers* are its interfaces `plan`, `numbers`, `messages` and `samples`.

use std::sync::Arc;

use wasmtime::Store;
use wasmtime::component::{Component, InstancePre};

use crate::bindings::{aggregate, collect, lifecycle, messages, numbers, plan, samples, shared_plans, timer};
use crate::description::exported_version;
use crate::engine::SandboxEngine;
use crate::host::GuestHostState;
use crate::log::printable;
use crate::{LoadError, ModuleDescription};

/// A guest's compiled code, from which any number of guests can be started. A module is cheap to clone.
#[derive(Clone)]
pub struct Module {
    linked: Arc<LinkedModule>,
}

/// A compiled component that is linked to the host's functions. The clones of a [`Module`] share it.
struct LinkedModule {
    engine: Arc<SandboxEngine>,
    /// The component with its imports resolved.
    component: InstancePre<GuestHostState>,
    /// The place of the interface `lifecycle`, which every guest exports.
    lifecycle: lifecycle::GuestIndices,
    exports: GuestExportIndices,
    description: ModuleDescription,
}

/// The places of a module's exported interfaces, which are looked up once for all its instances. `None` means that the
/// module doesn't export the interface.
#[derive(Default)]
struct GuestExportIndices {
    plan: Option<plan::GuestIndices>,
    numbers: Option<numbers::GuestIndices>,
    messages: Option<messages::GuestIndices>,
    samples: Option<samples::GuestIndices>,
    shared_plans: Option<shared_plans::GuestIndices>,
    timer: Option<timer::GuestIndices>,
    aggregate: Option<aggregate::GuestIndices>,
    collect: Option<collect::GuestIndices>,
}

/// The callable interfaces of one instance. `None` means that the module doesn't export the interface.
#[derive(Default)]
pub(crate) struct GuestExports {
    pub(crate) plan: Option<plan::Guest>,
    pub(crate) numbers: Option<numbers::Guest>,
    pub(crate) messages: Option<messages::Guest>,
    pub(crate) samples: Option<samples::Guest>,
    pub(crate) shared_plans: Option<shared_plans::Guest>,
    pub(crate) timer: Option<timer::Guest>,
    pub(crate) aggregate: Option<aggregate::Guest>,
    pub(crate) collect: Option<collect::Guest>,
}

impl Module {
    /// Checks the interface of `component` and links it. `digest` and `size` are those of its file.
    pub(crate) fn new(
        engine: Arc<SandboxEngine>,
        component: &Component,
        digest: String,
        size: usize,
    ) -> Result<Self, LoadError> {
        let component_type = component.component_type();
        let imports: Vec<_> = component_type.imports(&engine.wasmtime).map(|(name, _)| name).collect();
        let exports: Vec<_> = component_type.exports(&engine.wasmtime).map(|(name, _)| name).collect();
        let description = ModuleDescription::new(&imports, &exports, digest, size)?;

        match LinkedModule::link(engine.clone(), component, &exports, description) {
            Ok(linked) => Ok(Self { linked: Arc::new(linked) }),
            Err(error) => Err(LoadError::Interface(printable(&format!("{error:#}")))),
        }
    }

    /// Returns the facts about the module that its file tells.
    pub fn description(&self) -> &ModuleDescription {
        &self.linked.description
    }

    pub(crate) fn engine(&self) -> &SandboxEngine {
        &self.linked.engine
    }

    pub(crate) fn has_plan_tier(&self) -> bool {
        self.linked.exports.plan.is_some()
    }

    pub(crate) fn has_numbers_tier(&self) -> bool {
        self.linked.exports.numbers.is_some()
    }

    pub(crate) fn has_messages_tier(&self) -> bool {
        self.linked.exports.messages.is_some()
    }

    pub(crate) fn has_samples_tier(&self) -> bool {
        self.linked.exports.samples.is_some()
    }

    pub(crate) fn has_timer(&self) -> bool {
        self.linked.exports.timer.is_some()
    }

    /// Creates an instance in `store`. Returns its `lifecycle` interface, which must be called first, and the others.
    pub(crate) fn instantiate(
        &self,
        store: &mut Store<GuestHostState>,
    ) -> wasmtime::Result<(lifecycle::Guest, GuestExports)> {
        let instance = self.linked.component.instantiate(&mut *store)?;
        let indices = &self.linked.exports;

        let mut exports = GuestExports::default();
        if let Some(plan) = &indices.plan {
            exports.plan = Some(plan.load(&mut *store, &instance)?);
        }
        if let Some(numbers) = &indices.numbers {
            exports.numbers = Some(numbers.load(&mut *store, &instance)?);
        }
        if let Some(messages) = &indices.messages {
            exports.messages = Some(messages.load(&mut *store, &instance)?);
        }
        if let Some(samples) = &indices.samples {
            exports.samples = Some(samples.load(&mut *store, &instance)?);
        }
        if let Some(shared_plans) = &indices.shared_plans {
            exports.shared_plans = Some(shared_plans.load(&mut *store, &instance)?);
        }
        if let Some(timer) = &indices.timer {
            exports.timer = Some(timer.load(&mut *store, &instance)?);
        }
        if let Some(aggregate) = &indices.aggregate {
            exports.aggregate = Some(aggregate.load(&mut *store, &instance)?);
        }
        if let Some(collect) = &indices.collect {
            exports.collect = Some(collect.load(&mut *store, &instance)?);
        }
        Ok((self.linked.lifecycle.load(&mut *store, &instance)?, exports))
    }
}

impl LinkedModule {
    /// Resolves the imports of `component`, and finds the interfaces that `export_names` says it has.
    fn link(
        engine: Arc<SandboxEngine>,
        component: &Component,
        export_names: &[&str],
        description: ModuleDescription,
    ) -> wasmtime::Result<Self> {
        let component = engine.linker.instantiate_pre(component)?;
        let lifecycle = lifecycle::GuestIndices::new(&component)?;
        let is_exported = |interface: &str| exported_version(export_names, interface).is_some();

        let mut exports = GuestExportIndices::default();
        if is_exported("plan") {
            exports.plan = Some(plan::GuestIndices::new(&component)?);
        }
        if is_exported("numbers") {
            exports.numbers = Some(numbers::GuestIndices::new(&component)?);
        }
        if is_exported("messages") {
            exports.messages = Some(messages::GuestIndices::new(&component)?);
        }
        if is_exported("samples") {
            exports.samples = Some(samples::GuestIndices::new(&component)?);
        }
        if is_exported("shared-plans") {
            exports.shared_plans = Some(shared_plans::GuestIndices::new(&component)?);
        }
        if is_exported("timer") {
            exports.timer = Some(timer::GuestIndices::new(&component)?);
        }
        if is_exported("aggregate") {
            exports.aggregate = Some(aggregate::GuestIndices::new(&component)?);
        }
        if is_exported("collect") {
            exports.collect = Some(collect::GuestIndices::new(&component)?);
        }
        Ok(Self { engine, component, lifecycle, exports, description })
    }
}
