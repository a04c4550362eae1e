//! The schema's own scalars.

use std::borrow::Cow;

use async_graphql::parser::types::Field;
use async_graphql::registry::Registry;
use async_graphql::{ContextSelectionSet, OutputType, Positioned, ServerResult, Value, scalar};
use serde::{Deserialize, Serialize};

/// RFC 3339.
#[derive(Clone, Copy, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub(crate) struct Time(pub(crate) i64);

impl From<Time> for String {
    fn from(time: Time) -> Self {
        jiff::Timestamp::from_second(time.0).unwrap_or_default().to_string()
    }
}

impl TryFrom<String> for Time {
    type Error = jiff::Error;

    fn try_from(text: String) -> Result<Self, jiff::Error> {
        text.parse().map(|time: jiff::Timestamp| Self(time.as_second()))
    }
}

macro_rules! wrappers {
    ($($name:ident($inner:ty)),+) => {$(
        #[derive(Clone, Serialize, Deserialize)]
        #[serde(transparent)]
        pub(crate) struct $name(pub(crate) $inner);
        scalar!($name);
    )+};
}

scalar!(Time);
wrappers!(
    Any(serde_json::Value),
    NullableFloat(Option<f64>),
    MetricScope(ccrt_jobs::Scope),
    JobState(ccrt_jobs::JobState),
    SchedulerState(ccrt_jobs::SchedulerState),
    MonitoringState(ccrt_jobs::Health)
);

/// `[NullableFloat!]!`, without a future for each value. NaN is null.
#[derive(Clone, Default)]
pub(crate) struct Floats(pub(crate) Vec<f64>);

impl OutputType for Floats {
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
        let spent = context.data_opt::<crate::Asker>().map(|asker| asker.values.spend(self.0.len()));
        spent.transpose().map_err(|error| async_graphql::ServerError::new(error.to_string(), Some(field.pos)))?;
        Ok(Value::List(
            self.0
                .iter()
                .map(|&value| async_graphql::Number::from_f64(value).map_or(Value::Null, Value::Number))
                .collect(),
        ))
    }
}
