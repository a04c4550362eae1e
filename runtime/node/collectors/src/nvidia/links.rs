//! The errors on each of a GPU's NVLinks, and their sums.

use ccrt_message::{Number, Series, ValueType};
use nvml_wrapper::Device;

use super::{Identity, supported, unwrapped};
use crate::{CollectError, CollectorRound};

/// `NVML_NVLINK_MAX_LINKS`
const MAX_LINKS: usize = 18;

/// The names for one link and for the sum, in the order of `nvmlNvLinkErrorCounter_t`.
const COUNTERS: [[&str; 2]; 5] = [
    ["nv_nvlink_replay_errors", "nv_nvlink_replay_errors_sum"],
    ["nv_nvlink_recovery_errors", "nv_nvlink_recovery_errors_sum"],
    ["nv_nvlink_crc_flit_errors", "nv_nvlink_crc_flit_errors_sum"],
    ["nv_nvlink_crc_errors", "nv_nvlink_crc_errors_sum"],
    ["nv_nvlink_ecc_errors", "nv_nvlink_ecc_errors_sum"],
];

type PerCounter = [Option<Series>; COUNTERS.len()];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    COUNTERS.into_iter().flatten()
}

pub(super) struct Links {
    /// Made when a link is first seen to be up.
    links: [Option<PerCounter>; MAX_LINKS],
    sums: PerCounter,
    /// Excluding a counter excludes its sum as well.
    is_wanted: [bool; COUNTERS.len()],
}

impl Links {
    pub(super) fn new(identity: &Identity) -> Self {
        let metrics = &identity.metrics;
        let tags = identity.tags(&[("stype", "nvlink")]);
        Self {
            links: Default::default(),
            sums: COUNTERS.map(|[_, sum]| metrics.series(sum, ValueType::Uint, &tags, None)),
            is_wanted: COUNTERS.map(|[name, _]| !metrics.is_excluded(name)),
        }
    }

    pub(super) fn read(
        &mut self,
        gpu: &Device<'_>,
        identity: &Identity,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        let wanted = || (0..COUNTERS.len()).filter(|&counter| self.is_wanted[counter]);
        let mut sums = [0_u64; COUNTERS.len()];
        let result = CollectError::first((0..).zip(&mut self.links).map(|(link, series)| {
            if wanted().next().is_none() || supported(gpu.link_wrapper_for(link).is_active())? != Some(true) {
                return Ok(());
            }
            let series = series.get_or_insert_with(|| {
                let id = link.to_string();
                let tags = identity.tags(&[("stype", "nvlink"), ("stype-id", &id)]);
                COUNTERS.map(|[name, _]| identity.metrics.series(name, ValueType::Uint, &tags, None))
            });
            CollectError::first(wanted().map(|counter| {
                if let Some(count) = supported(unwrapped::link_errors(gpu, link, counter as u32))? {
                    round.push(series[counter].as_ref(), Number::Uint(count));
                    sums[counter] = sums[counter].saturating_add(count);
                }
                Ok(())
            }))
        }));
        // A sum without one of its links would look like a reset.
        result.map_err(|failure| CollectError::of("NVLink", failure))?;
        for counter in wanted() {
            round.push(self.sums[counter].as_ref(), Number::Uint(sums[counter]));
        }
        Ok(())
    }
}
