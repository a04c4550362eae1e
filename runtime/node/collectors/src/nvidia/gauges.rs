//! The metrics that come straight from one NVML call, and need no state between rounds.
//!
//! NVML is NVIDIA's library for managing GPUs. A MIG (Multi-Instance GPU) instance is a slice of a GPU that acts as a
//! device of its own. A round is one call of a collector.

use ccrt_message::ValueType::{self, Float, Int, Text};
use ccrt_message::{Number, Series, Value};
use nvml_wrapper::Device;
use nvml_wrapper::enum_wrappers::device::{
    Clock, EccCounter, MemoryError, PerformancePolicy as Policy, TemperatureSensor,
};
use nvml_wrapper::error::NvmlError;

use super::error::if_supported;
use super::raw_calls;
use crate::error::{CollectError, FirstFailure};
use crate::round::CollectorRound;
use crate::series::SeriesFactory;

const BYTES_PER_MEBIBYTE: f64 = 1024.0 * 1024.0;

/// The result of an [`NvmlQuery`]: a value for each of the query's metrics, in their order.
type NvmlQueryResult = Result<Vec<Value>, NvmlError>;

/// The definition of one call of NVML, and of the metrics that it yields.
struct NvmlQuery {
    /// The name and type of each metric. There is at least one.
    metrics: &'static [(&'static str, ValueType)],
    /// The unit of all the metrics, which is empty if they have none.
    unit: &'static str,
    read: fn(&Device<'_>) -> NvmlQueryResult,
}

const fn query(
    metrics: &'static [(&str, ValueType)],
    unit: &'static str,
    read: fn(&Device<'_>) -> NvmlQueryResult,
) -> NvmlQuery {
    NvmlQuery { metrics, unit, read }
}

/// The queries that NVML answers only for a whole GPU.
const WHOLE_GPU_QUERIES: &[NvmlQuery] = &[
    query(&[("nv_util", Float), ("nv_mem_util", Float)], "%", |gpu| {
        let rates = gpu.utilization_rates()?;
        Ok(vec![float_value(rates.gpu), float_value(rates.memory)])
    }),
    query(&[("nv_encoder_util", Float)], "%", |gpu| one_float(gpu.encoder_utilization()?.utilization)),
    query(&[("nv_decoder_util", Float)], "%", |gpu| one_float(gpu.decoder_utilization()?.utilization)),
];

/// The queries that apply to MIG instances as well as to whole GPUs.
const COMMON_QUERIES: &[NvmlQuery] = &[
    query(&[("nv_fb_mem_total", Float), ("nv_fb_mem_used", Float)], "MByte", |gpu| {
        let memory = gpu.memory_info()?;
        Ok(vec![mebibytes(memory.total), mebibytes(memory.used.saturating_add(memory.reserved))])
    }),
    query(&[("nv_bar1_mem_total", Float), ("nv_bar1_mem_used", Float)], "MByte", |gpu| {
        let memory = gpu.bar1_memory_info()?;
        Ok(vec![mebibytes(memory.total), mebibytes(memory.used)])
    }),
    query(&[("nv_temp", Float)], "degC", |gpu| one_float(gpu.temperature(TemperatureSensor::Gpu)?)),
    // Only the first fan, which has the index 0, is read.
    query(&[("nv_fan", Float)], "%", |gpu| one_float(gpu.fan_speed(0)?)),
    query(&[("nv_ecc_mode", Text)], "", ecc_mode),
    query(&[("nv_perf_state", Text)], "", |gpu| Ok(vec![Value::Text(format!("P{}", gpu.performance_state()?.as_c()))])),
    query(&[("nv_power_usage", Float)], "watts", |gpu| one_float(f64::from(gpu.power_usage()?) / 1e3)),
    query(&[("nv_power_max_limit", Float)], "watts", |gpu| one_float(f64::from(gpu.power_management_limit()?) / 1e3)),
    query(&[("nv_graphics_clock", Float)], "MHz", |gpu| one_float(gpu.clock_info(Clock::Graphics)?)),
    query(&[("nv_sm_clock", Float)], "MHz", |gpu| one_float(gpu.clock_info(Clock::SM)?)),
    query(&[("nv_mem_clock", Float)], "MHz", |gpu| one_float(gpu.clock_info(Clock::Memory)?)),
    query(&[("nv_video_clock", Float)], "MHz", |gpu| one_float(gpu.clock_info(Clock::Video)?)),
    query(&[("nv_max_graphics_clock", Float)], "MHz", |gpu| one_float(gpu.max_clock_info(Clock::Graphics)?)),
    query(&[("nv_max_sm_clock", Float)], "MHz", |gpu| one_float(gpu.max_clock_info(Clock::SM)?)),
    query(&[("nv_max_mem_clock", Float)], "MHz", |gpu| one_float(gpu.max_clock_info(Clock::Memory)?)),
    query(&[("nv_max_video_clock", Float)], "MHz", |gpu| one_float(gpu.max_clock_info(Clock::Video)?)),
    query(&[("nv_ecc_uncorrected_error", Float)], "", |gpu| ecc_errors(gpu, MemoryError::Uncorrected)),
    query(&[("nv_ecc_corrected_error", Float)], "", |gpu| ecc_errors(gpu, MemoryError::Corrected)),
    query(
        &[
            ("nv_remapped_rows_corrected", Float),
            ("nv_remapped_rows_uncorrected", Float),
            ("nv_remapped_rows_pending", Int),
            ("nv_remapped_rows_failure", Int),
        ],
        "",
        remapped_rows,
    ),
    query(&[("nv_compute_processes", Int)], "", |gpu| Ok(vec![int_value(gpu.running_compute_processes_count()?)])),
    query(&[("nv_graphics_processes", Int)], "", |gpu| Ok(vec![int_value(gpu.running_graphics_processes_count()?)])),
    query(&[("nv_violation_power", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::Power)),
    query(&[("nv_violation_thermal", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::Thermal)),
    query(&[("nv_violation_sync_boost", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::SyncBoost)),
    query(&[("nv_violation_board_limit", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::BoardLimit)),
    query(&[("nv_violation_low_util", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::LowUtilization)),
    query(&[("nv_violation_reliability", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::Reliability)),
    query(&[("nv_violation_below_app_clock", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::TotalAppClocks)),
    query(&[("nv_violation_below_base_clock", Float)], "sec", |gpu| throttled_seconds(gpu, Policy::TotalBaseClocks)),
];

pub(super) fn metric_names() -> impl Iterator<Item = &'static str> {
    WHOLE_GPU_QUERIES.iter().chain(COMMON_QUERIES).flat_map(|query| query.metrics).map(|&(name, _)| name)
}

/// The reader of the stateless metrics of one GPU or MIG instance. A query whose metrics are all excluded isn't made.
pub(super) struct NvmlGauges {
    queries: Vec<NvmlQuerySeries>,
}

/// A query, with the name and tags under which one device's answers to it are sent.
struct NvmlQuerySeries {
    query: &'static NvmlQuery,
    /// A series for each of the query's metrics, or `None` where the metric is excluded.
    series: Vec<Option<Series>>,
}

impl NvmlGauges {
    pub(super) fn for_gpu(factory: &SeriesFactory, tags: &[(&str, &str)]) -> Self {
        Self::new(WHOLE_GPU_QUERIES.iter().chain(COMMON_QUERIES), factory, tags)
    }

    pub(super) fn for_mig_instance(factory: &SeriesFactory, tags: &[(&str, &str)]) -> Self {
        Self::new(COMMON_QUERIES.iter(), factory, tags)
    }

    fn new(
        candidates: impl Iterator<Item = &'static NvmlQuery>,
        factory: &SeriesFactory,
        tags: &[(&str, &str)],
    ) -> Self {
        let mut queries = Vec::new();
        for query in candidates {
            let mut series = Vec::new();
            for &(name, value_type) in query.metrics {
                series.push(factory.series(name, value_type, tags, Some(query.unit)));
            }
            if series.iter().any(Option::is_some) {
                queries.push(NvmlQuerySeries { query, series });
            }
        }
        Self { queries }
    }

    /// Makes each query, and adds the values to `round`. An error names the first metric of the query that failed.
    pub(super) fn report(&self, device: &Device<'_>, round: &mut CollectorRound) -> Result<(), CollectError> {
        let mut failure = FirstFailure::default();
        for NvmlQuerySeries { query, series } in &self.queries {
            let values = match if_supported((query.read)(device)) {
                Ok(Some(values)) => values,
                Ok(None) => continue,
                Err(error) => {
                    let (first_metric, _) = query.metrics[0];
                    failure.record(CollectError::about(first_metric, error));
                    continue;
                }
            };
            for (series, value) in series.iter().zip(values) {
                match value {
                    Value::Number(number) => round.push(series.as_ref(), number),
                    Value::Text(text) => round.push_text(series.as_ref(), &text),
                }
            }
        }
        failure.into_result()
    }
}

fn float_value(value: impl Into<f64>) -> Value {
    Value::Number(Number::Float(value.into()))
}

fn int_value(value: impl Into<i64>) -> Value {
    Value::Number(Number::Int(value.into()))
}

fn mebibytes(bytes: u64) -> Value {
    float_value(bytes as f64 / BYTES_PER_MEBIBYTE)
}

/// Returns the result of a query whose only metric is a float.
fn one_float(value: impl Into<f64>) -> NvmlQueryResult {
    Ok(vec![float_value(value)])
}

/// Reads the ECC mode that the GPU will have after its next restart.
fn ecc_mode(gpu: &Device<'_>) -> NvmlQueryResult {
    let mode = match gpu.is_ecc_enabled() {
        Ok(mode) if mode.pending_enabled => "ON",
        Ok(_) => "OFF",
        Err(NvmlError::UnexpectedVariant(_)) => "UNKNOWN",
        Err(NvmlError::NotSupported) => "N/A",
        Err(error) => return Err(error),
    };
    Ok(vec![Value::Text(mode.into())])
}

/// Reads the number of memory errors of one kind in the GPU's lifetime.
fn ecc_errors(gpu: &Device<'_>, kind: MemoryError) -> NvmlQueryResult {
    one_float(gpu.total_ecc_errors(kind, EccCounter::Aggregate)? as f64)
}

fn remapped_rows(gpu: &Device<'_>) -> NvmlQueryResult {
    let rows = raw_calls::remapped_rows(gpu)?;
    Ok(vec![
        float_value(rows.corrected),
        float_value(rows.uncorrected),
        int_value(rows.is_pending),
        int_value(rows.has_failed),
    ])
}

/// Reads the total time for which `policy` has throttled the GPU's clocks.
fn throttled_seconds(gpu: &Device<'_>, policy: Policy) -> NvmlQueryResult {
    let nanoseconds = gpu.violation_status(policy)?.violation_time;
    one_float(nanoseconds as f64 / 1e9)
}
