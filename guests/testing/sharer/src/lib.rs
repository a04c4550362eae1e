//! A guest (a WebAssembly module) for testing plans that series share, and the reasons for the slow path. A series'
//! name chooses what happens to it.

use ccrt_guest::{
    Config, Decision, Dependencies, Edit, Guest, Numbers, Output, Problem, Sample, SeriesGroup, SharedPlan, Target,
    View, ViewOutput, Views, log,
};

/// The value of a sample on which the guest traps.
const TRAPPING_VALUE: f64 = 13.0;

/// The processor that shares its plans. It is deserialized from its configuration.
#[derive(Default, serde::Deserialize)]
#[serde(default)]
pub struct SharingProcessor {
    /// The tags that it declares.
    tags: Vec<String>,
    /// True if it declares that it remembers nothing of earlier samples.
    stateless: bool,
    /// True if each doubled value also includes the sum of the earlier ones, which isn't stateless.
    sums: bool,
    /// The sum of the earlier results, if `sums` is set.
    #[serde(skip)]
    sum: f64,
    /// The target of the latest plan for the name `numbers`.
    #[serde(skip)]
    latest_target: Option<Target>,
}

impl Guest for SharingProcessor {
    fn start(config: &mut Config) -> Result<Self, Problem> {
        config.parse()
    }
}

impl SharedPlan for SharingProcessor {
    type State = Target;

    fn dependencies(&self) -> Option<Dependencies> {
        Some(Dependencies { stateless: self.stateless, ..Dependencies::on_tags(&self.tags) })
    }

    fn plan_group(&mut self, group: &SeriesGroup) -> Decision<Target> {
        log::count("plans", 1);
        match group.name() {
            "racked" => Decision::Rewrite(vec![Edit::tag("row", group.tag("rack").unwrap_or("none"))], None),
            "rehosted" => Decision::Rewrite(vec![Edit::tag("hostname", "all")], None),
            "unhosted" => Decision::Rewrite(vec![Edit::RemoveTag("hostname".into())], None),
            "numbers" => match group.derive(&[Edit::Rename("doubled".into())]) {
                Ok(target) => {
                    self.latest_target = Some(target);
                    Decision::Numbers(target)
                }
                Err(reason) => Decision::Failed(reason),
            },
            "foreign" => self.latest_target.map_or(Decision::Keep, Decision::Numbers),
            _ => Decision::Messages,
        }
    }
}

impl Numbers for SharingProcessor {
    fn sample(&mut self, target: &mut Target, sample: Sample, output: &mut Output) -> Result<(), String> {
        assert_ne!(sample.value.to_f64(), TRAPPING_VALUE);
        output.keep(sample.value);
        let result = self.sum + 2.0 * sample.value.to_f64();
        if self.sums {
            self.sum = result;
        }
        output.push(*target, result);
        Ok(())
    }
}

impl Views for SharingProcessor {
    fn view(&mut self, message: View, output: &mut ViewOutput) -> Result<(), String> {
        match message.name() {
            "noted" => output.push_message(message.to_message().with_field("note", "x")),
            "timed" => output.push(message.clone().with_tag("time", message.time())),
            "valued" => output.push(message.clone().with_tag("value", format_args!("{:?}", message.value()))),
            _ => output.push(message.with_tag("seen", "yes")),
        }
        Ok(())
    }
}

ccrt_guest::export!(SharingProcessor: SharedPlan + Numbers + Views);
