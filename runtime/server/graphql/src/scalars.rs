//! The schema's own scalars, and the parsing of ids.

use std::borrow::Cow;

use async_graphql::parser::types::Field;
use async_graphql::registry::Registry;
use async_graphql::{
    ContextSelectionSet, ID, Number, OutputType, Positioned, ServerError, ServerResult, Value, scalar,
};
use ccrt_jobs::{JobState, MetricScope, MonitoringHealth, SchedulerState, ServiceError};
use serde::{Deserialize, Serialize};

use crate::request_state::GraphQlRequestState;

/// Parses the id that a job, a tag or a node has in the database.
pub(crate) fn parse_id(id: &ID) -> Result<i64, ServiceError> {
    id.parse().map_err(|_| ServiceError::invalid("id", "expected a whole number"))
}

pub(crate) fn parse_ids(ids: &[ID]) -> Result<Vec<i64>, ServiceError> {
    ids.iter().map(parse_id).collect()
}

/// A time in seconds since 1970, which clients read and write as in RFC 3339.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct GraphQlTime(pub(crate) i64);

scalar!(GraphQlTime, "Time");

impl From<GraphQlTime> for String {
    fn from(GraphQlTime(seconds): GraphQlTime) -> Self {
        jiff::Timestamp::from_second(seconds).unwrap_or_default().to_string()
    }
}

impl TryFrom<String> for GraphQlTime {
    type Error = jiff::Error;

    fn try_from(text: String) -> Result<Self, jiff::Error> {
        let timestamp: jiff::Timestamp = text.parse()?;
        Ok(Self(timestamp.as_second()))
    }
}

/// The schema's scalar for fields that hold JSON of no fixed shape, such as a job's metadata.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GraphQlAny(pub(crate) serde_json::Value);

scalar!(GraphQlAny, "Any");

/// The schema's scalar for a metric's scope, which is the level of hardware that a series is for, such as `node` or
/// `core`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GraphQlMetricScope(pub(crate) MetricScope);

scalar!(GraphQlMetricScope, "MetricScope");

/// The schema's scalar for a job's state, such as `running`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GraphQlJobState(pub(crate) JobState);

scalar!(GraphQlJobState, "JobState");

/// The schema's scalar for a node's state in the scheduler, such as `idle`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GraphQlSchedulerState(pub(crate) SchedulerState);

scalar!(GraphQlSchedulerState, "SchedulerState");

/// The schema's scalar for the health of a node's monitoring, such as `partial`.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
pub(crate) struct GraphQlMonitoringState(pub(crate) MonitoringHealth);

scalar!(GraphQlMonitoringState, "MonitoringState");

/// A number, or null for a gap. This type only gives [`NullableFloatList`] its place in the schema.
#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
struct NullableFloat(Option<f64>);

scalar!(NullableFloat);

/// A list of the schema's type `[NullableFloat!]!`, in which NaN becomes null.
///
/// A `Vec` would need a future for each value. This list is converted at once, and counts towards the reply's limit.
#[derive(Clone, Default)]
pub(crate) struct NullableFloatList(pub(crate) Vec<f64>);

impl OutputType for NullableFloatList {
    fn type_name() -> Cow<'static, str> {
        <Vec<NullableFloat> as OutputType>::type_name()
    }

    fn qualified_type_name() -> String {
        <Vec<NullableFloat> as OutputType>::qualified_type_name()
    }

    fn create_type_info(registry: &mut Registry) -> String {
        <Vec<NullableFloat> as OutputType>::create_type_info(registry)
    }

    async fn resolve(&self, context: &ContextSelectionSet<'_>, field: &Positioned<Field>) -> ServerResult<Value> {
        let Self(values) = self;
        if let Some(state) = context.data_opt::<GraphQlRequestState>()
            && let Err(error) = state.value_budget.spend(values.len())
        {
            return Err(ServerError::new(error.to_string(), Some(field.pos)));
        }
        let items = values.iter().map(|&value| Number::from_f64(value).map_or(Value::Null, Value::Number));
        Ok(Value::List(items.collect()))
    }
}
