//! The metrics that NVML gives as they are.

use ccrt_message::ValueType::{self, Float, Int, Text};
use ccrt_message::{Number, Series, Value};
use nvml_wrapper::Device;
use nvml_wrapper::enum_wrappers::device::{
    Clock, EccCounter, MemoryError, PerformancePolicy as Policy, TemperatureSensor,
};
use nvml_wrapper::error::NvmlError;

use super::{supported, unwrapped};
use crate::metrics::Metrics;
use crate::{CollectError, CollectorRound};

const MEBIBYTE: f64 = 1024.0 * 1024.0;

/// A value for each of a query's metrics.
type Answer = Result<Vec<Value>, NvmlError>;

/// One call of the library.
struct Query {
    metrics: &'static [(&'static str, ValueType)],
    unit: &'static str,
    ask: fn(&Device<'_>) -> Answer,
}

const fn query(metrics: &'static [(&str, ValueType)], unit: &'static str, ask: fn(&Device<'_>) -> Answer) -> Query {
    Query { metrics, unit, ask }
}

/// What NVML can't tell for a MIG instance.
const UTILISATION: &[Query] = &[
    query(&[("nv_util", Float), ("nv_mem_util", Float)], "%", |gpu| {
        gpu.utilization_rates().map(|busy| floats([busy.gpu.into(), busy.memory.into()]))
    }),
    query(&[("nv_encoder_util", Float)], "%", |gpu| float(gpu.encoder_utilization()?.utilization)),
    query(&[("nv_decoder_util", Float)], "%", |gpu| float(gpu.decoder_utilization()?.utilization)),
];

const STATE: &[Query] = &[
    query(&[("nv_fb_mem_total", Float), ("nv_fb_mem_used", Float)], "MByte", |gpu| {
        gpu.memory_info().map(|memory| mebibytes([memory.total, memory.used.saturating_add(memory.reserved)]))
    }),
    query(&[("nv_bar1_mem_total", Float), ("nv_bar1_mem_used", Float)], "MByte", |gpu| {
        gpu.bar1_memory_info().map(|memory| mebibytes([memory.total, memory.used]))
    }),
    query(&[("nv_temp", Float)], "degC", |gpu| float(gpu.temperature(TemperatureSensor::Gpu)?)),
    query(&[("nv_fan", Float)], "%", |gpu| float(gpu.fan_speed(0)?)),
    query(&[("nv_ecc_mode", Text)], "", ecc_mode),
    query(&[("nv_perf_state", Text)], "", |gpu| Ok(vec![Value::Text(format!("P{}", gpu.performance_state()?.as_c()))])),
    query(&[("nv_power_usage", Float)], "watts", |gpu| float(f64::from(gpu.power_usage()?) / 1e3)),
    query(&[("nv_power_max_limit", Float)], "watts", |gpu| float(f64::from(gpu.power_management_limit()?) / 1e3)),
    query(&[("nv_graphics_clock", Float)], "MHz", |gpu| float(gpu.clock_info(Clock::Graphics)?)),
    query(&[("nv_sm_clock", Float)], "MHz", |gpu| float(gpu.clock_info(Clock::SM)?)),
    query(&[("nv_mem_clock", Float)], "MHz", |gpu| float(gpu.clock_info(Clock::Memory)?)),
    query(&[("nv_video_clock", Float)], "MHz", |gpu| float(gpu.clock_info(Clock::Video)?)),
    query(&[("nv_max_graphics_clock", Float)], "MHz", |gpu| float(gpu.max_clock_info(Clock::Graphics)?)),
    query(&[("nv_max_sm_clock", Float)], "MHz", |gpu| float(gpu.max_clock_info(Clock::SM)?)),
    query(&[("nv_max_mem_clock", Float)], "MHz", |gpu| float(gpu.max_clock_info(Clock::Memory)?)),
    query(&[("nv_max_video_clock", Float)], "MHz", |gpu| float(gpu.max_clock_info(Clock::Video)?)),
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
    query(&[("nv_compute_processes", Int)], "", |gpu| Ok(vec![int(gpu.running_compute_processes_count()?)])),
    query(&[("nv_graphics_processes", Int)], "", |gpu| Ok(vec![int(gpu.running_graphics_processes_count()?)])),
    query(&[("nv_violation_power", Float)], "sec", |gpu| throttled(gpu, Policy::Power)),
    query(&[("nv_violation_thermal", Float)], "sec", |gpu| throttled(gpu, Policy::Thermal)),
    query(&[("nv_violation_sync_boost", Float)], "sec", |gpu| throttled(gpu, Policy::SyncBoost)),
    query(&[("nv_violation_board_limit", Float)], "sec", |gpu| throttled(gpu, Policy::BoardLimit)),
    query(&[("nv_violation_low_util", Float)], "sec", |gpu| throttled(gpu, Policy::LowUtilization)),
    query(&[("nv_violation_reliability", Float)], "sec", |gpu| throttled(gpu, Policy::Reliability)),
    query(&[("nv_violation_below_app_clock", Float)], "sec", |gpu| throttled(gpu, Policy::TotalAppClocks)),
    query(&[("nv_violation_below_base_clock", Float)], "sec", |gpu| throttled(gpu, Policy::TotalBaseClocks)),
];

pub(super) fn names() -> impl Iterator<Item = &'static str> {
    UTILISATION.iter().chain(STATE).flat_map(|query| query.metrics).map(|metric| metric.0)
}

/// The queries that have a metric which isn't excluded, with their series.
pub(super) struct Gauges(Vec<(&'static Query, Vec<Option<Series>>)>);

impl Gauges {
    pub(super) fn of_gpu(metrics: &Metrics, tags: &[(&str, &str)]) -> Self {
        Self::new(UTILISATION.iter().chain(STATE), metrics, tags)
    }

    pub(super) fn of_instance(metrics: &Metrics, tags: &[(&str, &str)]) -> Self {
        Self::new(STATE.iter(), metrics, tags)
    }

    fn new(queries: impl Iterator<Item = &'static Query>, metrics: &Metrics, tags: &[(&str, &str)]) -> Self {
        let with_series = queries.map(|query| {
            let series = |&(name, value_type)| metrics.series(name, value_type, tags, Some(query.unit));
            (query, Vec::from_iter(query.metrics.iter().map(series)))
        });
        Self(with_series.filter(|(_, series)| series.iter().any(Option::is_some)).collect())
    }

    pub(super) fn read(&self, device: &Device<'_>, round: &mut CollectorRound) -> Result<(), CollectError> {
        CollectError::first(self.0.iter().map(|(query, series)| {
            let values =
                supported((query.ask)(device)).map_err(|failure| CollectError::of(query.metrics[0].0, failure))?;
            for (series, value) in series.iter().zip(values.into_iter().flatten()) {
                match value {
                    Value::Number(number) => round.push(series.as_ref(), number),
                    Value::Text(text) => round.push_text(series.as_ref(), &text),
                }
            }
            Ok(())
        }))
    }
}

fn floats<const N: usize>(values: [f64; N]) -> Vec<Value> {
    values.map(|value| Value::Number(Number::Float(value))).into()
}

fn float(value: impl Into<f64>) -> Answer {
    Ok(floats([value.into()]))
}

fn mebibytes(bytes: [u64; 2]) -> Vec<Value> {
    floats(bytes.map(|bytes| bytes as f64 / MEBIBYTE))
}

fn int(value: impl Into<i64>) -> Value {
    Value::Number(Number::Int(value.into()))
}

/// The mode after the next restart.
fn ecc_mode(gpu: &Device<'_>) -> Answer {
    let mode = match gpu.is_ecc_enabled() {
        Ok(mode) if mode.pending_enabled => "ON",
        Ok(_) => "OFF",
        Err(NvmlError::UnexpectedVariant(_)) => "UNKNOWN",
        Err(NvmlError::NotSupported) => "N/A",
        Err(error) => return Err(error),
    };
    Ok(vec![Value::Text(mode.into())])
}

fn ecc_errors(gpu: &Device<'_>, kind: MemoryError) -> Answer {
    float(gpu.total_ecc_errors(kind, EccCounter::Aggregate)? as f64)
}

fn remapped_rows(gpu: &Device<'_>) -> Answer {
    let [corrected, uncorrected, pending, failed] = unwrapped::remapped_rows(gpu)?;
    Ok([floats([corrected.into(), uncorrected.into()]), vec![int(pending != 0), int(failed != 0)]].concat())
}

fn throttled(gpu: &Device<'_>, policy: Policy) -> Answer {
    float(gpu.violation_status(policy)?.violation_time as f64 / 1e9)
}
