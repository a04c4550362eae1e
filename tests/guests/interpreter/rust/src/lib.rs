//! Implements the processor that ../../README.md describes.

use ccrt_guest::{
    Config, Decision, Dependencies, Edit, Guest, Number, Numbers, Output, Problem, Sample, SeriesGroup, SharedPlan,
    Target, View, ViewOutput, Views, log,
};

/// The guest, and also its configuration.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct RuleInterpreter {
    rule: String,
    owned: bool,
    shared: bool,
    stateless: bool,
    #[serde(skip)]
    count: u64,
    #[serde(skip)]
    previous_value: Option<Number>,
}

impl Guest for RuleInterpreter {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl SharedPlan for RuleInterpreter {
    type State = Target;

    fn dependencies(&self) -> Option<Dependencies> {
        let declared = Dependencies { tags: vec!["k".into()], meta: vec!["unit".into()], stateless: self.stateless };
        if self.shared { Some(declared) } else { None }
    }

    fn plan_group(&mut self, group: &SeriesGroup) -> Decision<Target> {
        log::count("plans", 1);
        match group.name() {
            "rewrite" => {
                let both = [group.tag("k"), group.meta("unit")].map(Option::unwrap_or_default).concat();
                Decision::Rewrite(vec![Edit::tag("both", both), Edit::RemoveTag("hostname".into())], None)
            }
            "double" => {
                group.derive(&[Edit::Rename("doubled".into())]).map_or_else(Decision::Failed, Decision::Numbers)
            }
            "read-tag" => {
                group.tag("hostname");
                Decision::Keep
            }
            "read-meta" => {
                group.meta("group");
                Decision::Keep
            }
            _ => Decision::Messages,
        }
    }
}

impl Numbers for RuleInterpreter {
    fn sample(&mut self, doubled: &mut Target, sample: Sample, output: &mut Output) -> Result<(), String> {
        output.keep(sample.value);
        output.push(*doubled, 2.0 * sample.value.to_f64());
        Ok(())
    }
}

impl Views for RuleInterpreter {
    fn view(&mut self, mut current: View, output: &mut ViewOutput) -> Result<(), String> {
        self.count += 1;
        let previous_value = std::mem::replace(&mut self.previous_value, current.value());
        let mut is_dropped = false;
        for step in self.rule.split_terminator(';') {
            let [when, action, key, text] = step.split(',').collect::<Vec<_>>()[..] else { panic!("{step}") };
            if !self.applies(when, &current) {
                continue;
            }
            let text = match text {
                "#" => self.count.to_string(),
                "%" => (self.count % 3).to_string(),
                _ => text.to_owned(),
            };

            match action {
                "rename" => current = current.with_name(text),
                "tag" => current = current.with_tag(key, text),
                "meta" => current = current.with_meta(key, text),
                "untag" => current = current.without_tag(key),
                "unmeta" => current = current.without_meta(key),
                // A view can't get another field or text, so an owned message with that field is added.
                "set" => match number_named(&text, previous_value) {
                    Some(number) if key == "value" => current = current.with_value(number),
                    Some(number) => output.push_message(current.to_message().with_field(key, number)),
                    None => output.push_message(current.to_message().with_field(key, "x")),
                },
                "unset" => {
                    let mut message = current.to_message();
                    message.fields.retain(|field| field.key != key);
                    output.push_message(message);
                }
                "shift" => current = current.clone().with_time(current.time() + 1),
                "copy" if is_dropped => is_dropped = false,
                "copy" => self.push(current.clone(), output),
                "drop" => is_dropped = true,
                "fail" => return Err("the rule says so".into()),
                _ => {
                    let seen = format!("{:?}{:?}{:?}", current.tag("k"), current.meta("unit"), current.series_key());
                    let hash = current.series_hash();
                    current = current.with_tag("seen", seen).with_meta("hash", hash);
                }
            }
        }
        if !is_dropped {
            self.push(current, output);
        }
        Ok(())
    }
}

impl RuleInterpreter {
    fn applies(&self, when: &str, current: &View) -> bool {
        match when {
            "always" => true,
            "odd" => self.count % 2 == 1,
            "large" => current.value().is_some_and(|value| value.to_f64() > 1.0),
            name => current.name() == name,
        }
    }

    fn push(&self, result: View, output: &mut ViewOutput) {
        if self.owned {
            output.push_message(result.to_message());
        } else {
            output.push(result);
        }
    }
}

/// Returns the number that a step names, or `None` for text.
fn number_named(name: &str, previous: Option<Number>) -> Option<Number> {
    let number = match name {
        "zero" => 0.0.into(),
        "minus-zero" => (-0.0).into(),
        "float" => 1.0.into(),
        "int" => 1i64.into(),
        "uint" => 1u64.into(),
        "true" => true.into(),
        "max-uint" => u64::MAX.into(),
        "min-int" => i64::MIN.into(),
        "infinity" => f64::INFINITY.into(),
        "nan" => f64::NAN.into(),
        "previous" => previous.unwrap_or(0.0.into()),
        _ => return None,
    };
    Some(number)
}

ccrt_guest::export!(RuleInterpreter: SharedPlan + Numbers + Views);
