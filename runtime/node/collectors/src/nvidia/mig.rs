//! Reports the instances into which NVIDIA's Multi-Instance GPU (MIG) mode divides a GPU.
//!
//! A meta entry is a key and a value, such as a unit, that a message carries separately from its tags.

use nvml_wrapper::Device;

use super::error::if_supported;
use super::gauges::NvmlGauges;
use super::labels::NvidiaGpuLabels;
use crate::devices::DeviceMap;
use crate::error::{CollectError, FirstFailure};
use crate::round::CollectorRound;

/// The property of a MIG instance that becomes its tag `stype-id`. The index stands in for a property that is unknown.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum MigIdSource {
    /// The instance's index within its GPU.
    Index,
    Uuid,
    /// The size of the instance's slice of the GPU, such as `1g.5gb`.
    Slice,
}

/// The reporter of one GPU's MIG instances, which keeps their series between calls.
pub(super) struct MigInstances {
    id_source: MigIdSource,
    /// True if series have the meta entry `uuid`.
    adds_uuid_meta: bool,
    gauges: DeviceMap<NvmlGauges>,
}

impl MigInstances {
    pub(super) fn new(id_source: MigIdSource, adds_uuid_meta: bool) -> Self {
        Self { id_source, adds_uuid_meta, gauges: DeviceMap::default() }
    }

    /// Adds the metrics of each of the GPU's instances to `round`. A GPU that isn't in MIG mode has no instances.
    pub(super) fn report(
        &mut self,
        gpu: &Device<'_>,
        labels: &NvidiaGpuLabels,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let is_divided = if_supported(gpu.mig_mode())?.is_some_and(|mode| mode.current != 0);
        let max_instances = if is_divided { if_supported(gpu.mig_device_count())?.unwrap_or(0) } else { 0 };

        let mut failure = FirstFailure::default();
        for index in 0..max_instances {
            let answer = if_supported(gpu.mig_device_by_index(index));
            // An index is skipped if the call fails, or if no instance has it.
            let Some(Some(instance)) = failure.check(answer) else { continue };
            let uuid = instance.uuid().unwrap_or_default();

            // An index gets another UUID when the GPU is divided anew.
            let gauges = self.gauges.mark_present(&format!("{index} {uuid}"), || {
                let mut factory = labels.factory.clone();
                // Where the tag holds the instance's UUID, the meta entry keeps the GPU's.
                if self.adds_uuid_meta && self.id_source != MigIdSource::Uuid {
                    factory = factory.with_meta("uuid", &uuid);
                }
                let id = instance_id(self.id_source, &instance, index, &uuid);
                NvmlGauges::for_mig_instance(&factory, &labels.tags_with(&[("stype", "mig"), ("stype-id", &id)]))
            });
            if let Some(gauges) = gauges {
                failure.check(gauges.report(&instance, round));
            }
        }
        self.gauges.end_round();
        failure.into_result()
    }
}

/// Returns the value of an instance's tag `stype-id`.
fn instance_id(source: MigIdSource, instance: &Device<'_>, index: u32, uuid: &str) -> String {
    let id = match source {
        MigIdSource::Index => index.to_string(),
        MigIdSource::Uuid => uuid.to_owned(),
        MigIdSource::Slice => slice_name(instance).unwrap_or_default(),
    };
    if id.is_empty() { index.to_string() } else { id }
}

/// Returns the end of an instance's name, such as the `1g.5gb` of `NVIDIA A100-SXM4-40GB MIG 1g.5gb`.
fn slice_name(instance: &Device<'_>) -> Option<String> {
    let name = instance.name().ok()?;
    let (_, slice) = name.rsplit_once("MIG")?;
    Some(slice.trim().to_owned())
}
