//! Reads one entry of the configuration key `alerts`, and applies it to a series.

use std::time::Duration;

use ccrt_expr::{Expr, ExprInput, ExprValue, MessageSection, SeriesScope, read_series_condition, read_series_selector};
use ccrt_guest::{Label, Problem, Series, log};
use ccrt_settings::{JsonSetting, SettingKeys};

use crate::identity::TagOrigins;

/// The silence, beyond `for`, after which an alert on a value is given up unless `expire_after` is set.
const DEFAULT_VALUE_EXPIRY: Duration = Duration::from_mins(15);

/// The silence, beyond `absent`, after which an alert on absence is given up unless `expire_after` is set.
const DEFAULT_ABSENCE_EXPIRY: Duration = Duration::from_hours(7 * 24);

/// What makes an alert fire.
pub(crate) enum AlertTrigger {
    /// The condition has held for all of a series' samples over the time `hold`.
    Value { condition: Expr, source: String, hold: Duration },
    /// A series has had no sample for this time.
    Absence(Duration),
}

/// The checked configuration of one entry of `alerts`.
pub(crate) struct AlertRule {
    pub(crate) name: String,
    /// The condition that chooses the series, from the configuration key `if`.
    selector: Expr,
    pub(crate) trigger: AlertTrigger,
    /// The names of the sinks that get the events. If there are none, the events go where all messages go.
    pub(crate) notify: Vec<String>,
    /// The tags that every event gets.
    pub(crate) tags: Vec<Label>,
    /// The silence after which a series is forgotten, which resolves its alert.
    pub(crate) expire_after: Duration,
    /// True if a table may change whether a series is chosen.
    pub(crate) is_chosen_by_table: bool,
}

impl AlertRule {
    /// Reads the list.
    pub(crate) fn read_all(entries: &[JsonSetting<'_>], origins: &TagOrigins) -> Result<Vec<Self>, Problem> {
        let mut rules = Vec::<Self>::new();
        for entry in entries {
            let rule = Self::read(entry, origins)?;
            if rules.iter().any(|earlier| earlier.name == rule.name) {
                return Err(entry.problem(format!("an earlier alert is called \"{}\" too", rule.name)));
            }
            rules.push(rule);
        }
        Ok(rules)
    }

    fn read(entry: &JsonSetting<'_>, origins: &TagOrigins) -> Result<Self, Problem> {
        let mut keys = entry.keys()?;
        let name = keys.required("name")?.message_name()?;
        let selector = read_series_selector(&keys.required("if")?)?;
        let trigger = read_trigger(entry, &mut keys)?;
        let expire_after = read_expiry(&trigger, &mut keys)?;

        let mut notify = Vec::new();
        for sink in keys.optional("notify", JsonSetting::one_or_many)?.unwrap_or_default() {
            notify.push(sink.label()?);
        }
        let tags = keys.optional("tags", JsonSetting::labels)?.unwrap_or_default();
        keys.warn_about_unknown();

        let is_chosen_by_table = may_read_tag(&selector, |key| origins.is_table_tag(key));
        Ok(Self { name, selector, trigger, notify, tags, expire_after, is_chosen_by_table })
    }

    /// Returns the condition that is true for the bad samples of `series`, or `None` if the rule doesn't choose that.
    pub(crate) fn condition_for(&self, series: &Series) -> Option<Expr> {
        let is_chosen = self.selector.holds(&SeriesScope(series)).inspect_err(|_| log::count("failed_conditions", 1));
        if !is_chosen.ok()? {
            return None;
        }
        match &self.trigger {
            AlertTrigger::Value { condition, .. } => Some(condition.specialize(&SeriesScope(series))),
            AlertTrigger::Absence(_) => Some(Expr::Const(ExprValue::Bool(false))),
        }
    }

    /// Returns a text that is the same for all series that share one alert of this rule. For an alert on values, a tag
    /// that its conditions read always counts. For one on absence it doesn't, since a changed tag is no silence.
    pub(crate) fn identity_of(&self, series: &Series, origins: &TagOrigins) -> String {
        origins.identity_of(series, |key| match &self.trigger {
            AlertTrigger::Value { condition, .. } => {
                [&self.selector, condition].into_iter().any(|condition| may_read_tag(condition, |read| read == key))
            }
            AlertTrigger::Absence(_) => false,
        })
    }
}

fn read_trigger(entry: &JsonSetting<'_>, keys: &mut SettingKeys<'_>) -> Result<AlertTrigger, Problem> {
    match (keys.get("when"), keys.get("for"), keys.get("absent")) {
        (Some(when), hold, None) => Ok(AlertTrigger::Value {
            condition: read_series_condition(&when)?,
            source: when.text()?.to_owned(),
            hold: hold.as_ref().map(JsonSetting::duration).transpose()?.unwrap_or_default(),
        }),
        (None, None, Some(absent)) => Ok(AlertTrigger::Absence(absent.positive_duration()?)),
        (None, Some(hold), Some(_)) => {
            Err(hold.key_problem("\"for\" belongs to \"when\"; \"absent\" is a time itself"))
        }
        (Some(_), _, Some(absent)) => Err(absent.key_problem("an alert has \"when\" or \"absent\", and not both")),
        (None, _, None) => Err(entry.problem("an alert needs \"when\" or \"absent\"")),
    }
}

fn read_expiry(trigger: &AlertTrigger, keys: &mut SettingKeys<'_>) -> Result<Duration, Problem> {
    let Some(setting) = keys.get("expire_after") else {
        return Ok(match trigger {
            AlertTrigger::Value { hold, .. } => *hold + DEFAULT_VALUE_EXPIRY,
            AlertTrigger::Absence(silence) => *silence + DEFAULT_ABSENCE_EXPIRY,
        });
    };
    let expire_after = setting.positive_duration()?;
    if matches!(trigger, AlertTrigger::Absence(silence) if expire_after <= *silence) {
        return Err(setting.problem("this must be longer than \"absent\", or the alert would never fire"));
    }
    Ok(expire_after)
}

/// Returns true if `condition` may read a tag for whose key `is_meant` is true.
fn may_read_tag(condition: &Expr, is_meant: impl Fn(&str) -> bool) -> bool {
    let mut may_read = false;
    condition.visit_inputs(&mut |input| match input {
        ExprInput::Entry(MessageSection::Tags, key)
        | ExprInput::Has(MessageSection::Tags, key)
        | ExprInput::Free(key) => may_read |= is_meant(key),
        ExprInput::All(MessageSection::Tags) => may_read = true,
        _ => {}
    });
    may_read
}
