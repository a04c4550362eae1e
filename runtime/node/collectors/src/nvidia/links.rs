//! Reports the error counters of each of a GPU's NVLinks, and their sums over all links.
//!
//! An NVLink is a direct connection between GPUs. NVML is NVIDIA's library for managing GPUs.

use ccrt_message::{Number, Series, ValueType};
use nvml_wrapper::Device;

use super::error::if_supported;
use super::labels::NvidiaGpuLabels;
use super::raw_calls;
use crate::error::{CollectError, FirstFailure};
use crate::round::CollectorRound;

/// The value of NVML's constant `NVML_NVLINK_MAX_LINKS`.
const MAX_LINKS: usize = 18;

/// The names of the two metrics that report one kind of NVLink error.
struct NvLinkMetricNames {
    per_link: &'static str,
    sum: &'static str,
}

/// The error counters of a link, in the order of NVML's enum `nvmlNvLinkErrorCounter_t`.
const COUNTERS: [NvLinkMetricNames; 5] = [
    NvLinkMetricNames { per_link: "nv_nvlink_replay_errors", sum: "nv_nvlink_replay_errors_sum" },
    NvLinkMetricNames { per_link: "nv_nvlink_recovery_errors", sum: "nv_nvlink_recovery_errors_sum" },
    NvLinkMetricNames { per_link: "nv_nvlink_crc_flit_errors", sum: "nv_nvlink_crc_flit_errors_sum" },
    NvLinkMetricNames { per_link: "nv_nvlink_crc_errors", sum: "nv_nvlink_crc_errors_sum" },
    NvLinkMetricNames { per_link: "nv_nvlink_ecc_errors", sum: "nv_nvlink_ecc_errors_sum" },
];

/// A series for each entry of [`COUNTERS`], or `None` where the metric is excluded.
type NvLinkSeries = [Option<Series>; COUNTERS.len()];

pub(super) fn metric_names() -> impl Iterator<Item = &'static str> {
    COUNTERS.into_iter().flat_map(|names| [names.per_link, names.sum])
}

/// The reporter of the errors on one GPU's NVLinks, which keeps their series between calls.
pub(super) struct NvLinkErrorCounters {
    /// The series of each link, or `None` until the link is first seen to be up.
    link_series: [Option<NvLinkSeries>; MAX_LINKS],
    sum_series: NvLinkSeries,
    /// The indices in [`COUNTERS`] of the counters to read. Excluding a counter's metric excludes its sum as well.
    wanted_counters: Vec<usize>,
}

impl NvLinkErrorCounters {
    pub(super) fn new(labels: &NvidiaGpuLabels) -> Self {
        let factory = &labels.factory;
        let tags = labels.tags_with(&[("stype", "nvlink")]);
        Self {
            link_series: Default::default(),
            sum_series: COUNTERS.map(|names| factory.series(names.sum, ValueType::Uint, &tags, None)),
            wanted_counters: (0..COUNTERS.len())
                .filter(|&index| !factory.is_excluded(COUNTERS[index].per_link))
                .collect(),
        }
    }

    /// Adds the counters of each link that is up to `round`, and then their sums.
    pub(super) fn report(
        &mut self,
        gpu: &Device<'_>,
        labels: &NvidiaGpuLabels,
        round: &mut CollectorRound,
    ) -> Result<(), CollectError> {
        if self.wanted_counters.is_empty() {
            return Ok(());
        }

        let mut sums = [0_u64; COUNTERS.len()];
        let mut failure = FirstFailure::default();
        for (link, series) in (0..).zip(&mut self.link_series) {
            let answer = if_supported(gpu.link_wrapper_for(link).is_active());
            let Some(Some(is_up)) = failure.check(answer) else { continue };
            if !is_up {
                continue;
            }
            let series = series.get_or_insert_with(|| new_link_series(link, labels));
            for &counter in &self.wanted_counters {
                let answer = if_supported(raw_calls::link_error_count(gpu, link, counter as u32));
                if let Some(Some(count)) = failure.check(answer) {
                    round.push(series[counter].as_ref(), Number::Uint(count));
                    sums[counter] = sums[counter].saturating_add(count);
                }
            }
        }

        // After a failure there are no sums, since a sum that lacks one link would look like a reset.
        failure.into_result().map_err(|error| CollectError::about("NVLink", error))?;
        for &counter in &self.wanted_counters {
            round.push(self.sum_series[counter].as_ref(), Number::Uint(sums[counter]));
        }
        Ok(())
    }
}

fn new_link_series(link: u32, labels: &NvidiaGpuLabels) -> NvLinkSeries {
    let id = link.to_string();
    let tags = labels.tags_with(&[("stype", "nvlink"), ("stype-id", &id)]);
    COUNTERS.map(|names| labels.factory.series(names.per_link, ValueType::Uint, &tags, None))
}
