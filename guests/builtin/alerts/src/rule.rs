//! Reads one entry of the configuration key `alerts`, and applies it to a series.

use std::time::Duration;

use ccrt_expr::{Expr, ExprInput, ExprValue, MessageSection, SeriesScope, read_series_condition};
use ccrt_guest::{Label, Problem, Series, log};
use ccrt_settings::{JsonSetting, SettingKeys};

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

/// What remains of a rule's conditions for the samples of one series.
pub(crate) struct SeriesConditions {
    /// True for a sample that the rule looks at.
    pub(crate) counts: Expr,
    /// True for a sample whose value is a reason to fire.
    pub(crate) is_bad: Expr,
}

/// The checked configuration of one entry of `alerts`.
pub(crate) struct AlertRule {
    pub(crate) name: String,
    /// The condition that chooses the samples, from the configuration key `if`.
    selector: Expr,
    pub(crate) trigger: AlertTrigger,
    /// The names of the sinks that get the events. If there are none, the events go where all messages go.
    pub(crate) notify: Vec<String>,
    /// The tags that every event gets.
    pub(crate) tags: Vec<Label>,
    /// The silence after which a series is forgotten, which resolves its alert.
    pub(crate) expire_after: Duration,
    /// The tags that don't tell one alert from another, because a table may change them for the same hardware.
    ignored_tags: Vec<String>,
}

impl AlertRule {
    /// Reads the list. `table_tags` are the tags that come from tables.
    pub(crate) fn read_all(entries: &[JsonSetting<'_>], table_tags: &[String]) -> Result<Vec<Self>, Problem> {
        let mut rules = Vec::<Self>::new();
        for entry in entries {
            let rule = Self::read(entry, table_tags)?;
            if rules.iter().any(|earlier| earlier.name == rule.name) {
                return Err(entry.problem(format!("an earlier alert is called \"{}\" too", rule.name)));
            }
            rules.push(rule);
        }
        Ok(rules)
    }

    fn read(entry: &JsonSetting<'_>, table_tags: &[String]) -> Result<Self, Problem> {
        let mut keys = entry.keys()?;
        let name = keys.required("name")?.message_name()?;
        let selector = read_series_condition(&keys.required("if")?)?;
        let trigger = read_trigger(entry, &mut keys)?;
        let expire_after = read_expiry(&trigger, &mut keys)?;

        let mut notify = Vec::new();
        for sink in keys.optional("notify", JsonSetting::one_or_many)?.unwrap_or_default() {
            notify.push(sink.label()?);
        }
        let tags = keys.optional("tags", JsonSetting::labels)?.unwrap_or_default();
        keys.warn_about_unknown();

        let mut ignored_tags = table_tags.to_vec();
        remove_tags_read_by(&selector, &mut ignored_tags);
        if let AlertTrigger::Value { condition, .. } = &trigger {
            remove_tags_read_by(condition, &mut ignored_tags);
        }
        Ok(Self { name, selector, trigger, notify, tags, expire_after, ignored_tags })
    }

    /// Returns the conditions for the samples of `series`, or `None` if the rule looks at none of them.
    pub(crate) fn conditions_for(&self, series: &Series) -> Option<SeriesConditions> {
        let counts = self.selector.specialize(&SeriesScope(series));
        if matches!(counts, Expr::Fail(_)) {
            log::count("failed_conditions", 1);
            return None;
        }
        if counts.never_holds() {
            return None;
        }
        let is_bad = match &self.trigger {
            AlertTrigger::Value { condition, .. } => condition.specialize(&SeriesScope(series)),
            AlertTrigger::Absence(_) => Expr::Const(ExprValue::Bool(false)),
        };
        Some(SeriesConditions { counts, is_bad })
    }

    /// Returns a text that is the same for all series that share one alert of this rule.
    pub(crate) fn identity_of(&self, series: &Series) -> String {
        // No name or tag has a control character.
        let mut identity = series.name.clone();
        for Label { key, value } in series.tags.iter().filter(|tag| !self.ignored_tags.contains(&tag.key)) {
            identity.extend(["\n", key, "\t", value]);
        }
        identity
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

/// Removes from `tags` each one that `condition` may read.
fn remove_tags_read_by(condition: &Expr, tags: &mut Vec<String>) {
    condition.visit_inputs(&mut |input| match input {
        ExprInput::Entry(MessageSection::Tags, key)
        | ExprInput::Has(MessageSection::Tags, key)
        | ExprInput::Free(key) => {
            tags.retain(|tag| tag != key);
        }
        ExprInput::All(MessageSection::Tags) => tags.clear(),
        _ => {}
    });
}
