//! Fuzzes the language of conditions and aggregate functions.
//!
//! The rules *plan* once for each series: they decide as much of a condition as they can without a sample.

use ccrt_expr::{EvalError, Expr, ExprEnvironment, ExprInput, ExprScope, ExprValue, MessageSection, SampleScope};
use ccrt_guest::node::Hwthread;
use ccrt_guest::{Number, Sample};

/// The tags of the metric that conditions are evaluated on.
const TAGS: [(&str, &str); 3] = [("type", "hwthread"), ("type-id", "1"), ("unit", "°C")];

/// The values of that metric, which include the extremes of each type.
const VALUES: [Number; 5] =
    [Number::Float(12.5), Number::Float(-1e308), Number::Int(0), Number::Int(i64::MIN), Number::Uint(u64::MAX)];

/// Returns the hardware threads of a small node with two sockets and a gap in its ids.
fn topology() -> Vec<Hwthread> {
    Vec::from([0, 1, 4].map(|id| Hwthread { id, core: id, core_id: 0, die: 0, socket: id % 2, numa_domain: 0 }))
}

/// A made-up metric on which the fuzzer evaluates conditions. Its name and tags are fixed. It holds the sample, or
/// `None` during planning.
struct FixedMetricScope(Option<Sample>);

impl ExprScope for FixedMetricScope {
    fn get(&self, input: &ExprInput) -> Result<ExprValue<'_>, EvalError> {
        let sample = self.0.ok_or(EvalError::Unknown);
        let tag = |key: &str| TAGS.iter().find(|(name, _)| *name == key).map(|&(_, value)| ExprValue::text(value));
        Ok(match input {
            ExprInput::Name => ExprValue::text("cpu_user"),
            ExprInput::Time => ExprValue::seconds(sample?.time),
            ExprInput::Kind => ExprValue::text("metric"),
            ExprInput::IsMetric => ExprValue::Bool(true),
            ExprInput::Entry(MessageSection::Fields, key) if key == "value" => sample?.value.into(),
            ExprInput::Entry(MessageSection::Tags, key) => tag(key).unwrap_or(ExprValue::Nil),
            ExprInput::Has(MessageSection::Tags, key) => ExprValue::Bool(tag(key).is_some()),
            ExprInput::Has(section, key) => ExprValue::Bool(*section == MessageSection::Fields && key == "value"),
            ExprInput::All(MessageSection::Fields) => ExprValue::map([("value", sample?.value.into())]),
            ExprInput::All(_) => ExprValue::map(TAGS.map(|(key, value)| (key, ExprValue::text(value)))),
            ExprInput::Entry(..) | ExprInput::Free(_) => ExprValue::Nil,
            ExprInput::Sample { .. } => sample?.value.into(),
        })
    }

    fn stand_in(&self, input: &ExprInput) -> Expr {
        let value = Expr::Input(ExprInput::Sample { boolean: false });
        match input {
            ExprInput::Entry(..) => value,
            ExprInput::All(_) => Expr::map([("value", value)]),
            _ => Expr::Input(input.clone()),
        }
    }
}

/// Checks that the part of a condition that is left after planning decides each sample as the whole condition does.
pub(crate) fn conditions(input: &[u8]) -> bool {
    let Ok(source) = str::from_utf8(input) else { return false };
    let whole = match ExprEnvironment::new(topology).compile(source) {
        Ok(whole) => whole,
        Err(error) => {
            assert!(source.is_char_boundary(error.offset), "{error:?}");
            return false;
        }
    };

    let residual = whole.specialize(&FixedMetricScope(None));
    for value in VALUES {
        let sample = Sample { time: 1_700_000_000_500_000_000, value };
        let holds = whole.holds(&FixedMetricScope(Some(sample))) == Ok(true);
        assert_eq!(residual.holds(&SampleScope(sample)) == Ok(true), holds, "{residual:?} on {value:?}");
        assert!(!(holds && residual.never_holds()), "{residual:?} on {value:?}");
        assert!(
            residual.threshold().is_none_or(|threshold| threshold.holds(value) == holds),
            "{residual:?} on {value:?}"
        );
    }
    true
}
