//! The trait for a processor whose plans depend on only a few labels, so that many series can share one plan.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it. A plan is a guest's decision for all
//! messages of a series.

use std::cell::{OnceCell, RefCell};

use crate::bindings::shared_plans::exports::ccrt::guest::shared_plans;
use crate::export::{Export, with_guest};
use crate::{Candidate, Decision, Dependencies, Edit, FieldType, Guest, Plan, Series, Target, ValueType};

/// The trait for a processor that is asked once for each *group* of series: those that agree in their name, their fields
/// and the labels that the processor declares. A rule that ignores the host name is then planned once, and not once for
/// each node. Implement it in place of [`Plan`].
///
/// ```
/// use ccrt_guest::{Config, Decision, Dependencies, Guest, Problem, SeriesGroup, SharedPlan};
///
/// struct DropLoopback;
///
/// impl Guest for DropLoopback {
///     fn start(_: &mut Config) -> Result<Self, Problem> {
///         Ok(Self)
///     }
/// }
///
/// impl SharedPlan for DropLoopback {
///     type State = ();
///
///     fn dependencies(&self) -> Option<Dependencies> {
///         Some(Dependencies::on_tags(["stype-id"]))
///     }
///
///     fn plan_group(&mut self, group: &SeriesGroup) -> Decision {
///         if group.tag("stype-id") == Some("lo") { Decision::Drop } else { Decision::Keep }
///     }
/// }
///
/// ccrt_guest::export!(DropLoopback: SharedPlan);
/// ```
pub trait SharedPlan: Guest {
    /// The data that [`Numbers::sample`](crate::Numbers::sample) needs about a group. Use `()` without that tier.
    type State: 'static;

    /// Returns the labels that [`plan_group`](Self::plan_group) reads. `None` stands for all labels, which makes each
    /// series a group of its own.
    fn dependencies(&self) -> Option<Dependencies>;

    /// Decides what becomes of the messages of a group. Edits may set or remove any label, and leave the others alone.
    ///
    /// [`Decision::Numbers`] is valid only if the dependencies are `stateless`, because the samples of all the group's
    /// series come with one state.
    fn plan_group(&mut self, group: &SeriesGroup) -> Decision<Self::State>;
}

impl Dependencies {
    /// Returns the dependencies of plans that read these tags, and no meta.
    pub fn on_tags(keys: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { tags: keys.into_iter().map(Into::into).collect(), meta: Vec::new(), stateless: false }
    }
}

/// The series for which the host asks [`SharedPlan::plan_group`] for one decision. Reading a label that the processor
/// hasn't declared fails the plan.
#[derive(Debug)]
pub struct SeriesGroup<'a> {
    candidate: &'a Candidate,
    /// `None` means that all labels may be read.
    declared: Option<&'a Dependencies>,
    /// The reason why the plan fails, once it has read an undeclared label.
    failure: OnceCell<String>,
}

impl SeriesGroup<'_> {
    /// Returns the name that the group's series have.
    pub fn name(&self) -> &str {
        &self.candidate.name
    }

    /// Returns the value of a declared tag.
    pub fn tag(&self, key: &str) -> Option<&str> {
        self.check_declared("tag", key, |declared| &declared.tags);
        self.candidate.tag(key)
    }

    /// Returns the value of a declared meta entry.
    pub fn meta(&self, key: &str) -> Option<&str> {
        self.check_declared("meta entry", key, |declared| &declared.meta);
        self.candidate.meta(key)
    }

    /// Returns the key and the type of each field.
    pub fn fields(&self) -> &[FieldType] {
        &self.candidate.fields
    }

    /// Returns the type of the only field, if there is only one and it isn't text.
    pub fn number_type(&self) -> Option<ValueType> {
        self.candidate.number_type()
    }

    /// Returns what the group's series have in common, as a series without the undeclared labels.
    pub fn with_declared_labels_only(&self) -> &Series {
        self.candidate
    }

    /// Returns a target that stands for the series of the current sample with `edits`. Keep it in the group's state.
    pub fn derive(&self, edits: &[Edit]) -> Result<Target, String> {
        self.candidate.derive(edits)
    }

    fn check_declared(&self, noun: &str, key: &str, declared_keys: fn(&Dependencies) -> &Vec<String>) {
        if let Some(declared) = self.declared
            && !declared_keys(declared).iter().any(|other| other == key)
        {
            self.failure.get_or_init(|| format!("it reads the {noun} \"{key}\"; add that to its dependencies"));
        }
    }
}

thread_local! {
    /// The dependencies that the host has been told. `None` means that the host shows each series whole.
    static DECLARED: RefCell<Option<Dependencies>> = const { RefCell::new(None) };
}

/// Returns `false` if the host will refuse [`Decision::Numbers`], because plans are shared and the guest isn't stateless.
pub(crate) fn may_ask_for_numbers() -> bool {
    DECLARED.with_borrow(|declared| declared.as_ref().is_none_or(|declared| declared.stateless))
}

impl<G: SharedPlan> Plan for G {
    type State = G::State;

    fn plan(&mut self, candidate: &Candidate) -> Decision<G::State> {
        DECLARED.with_borrow(|declared| {
            let group = SeriesGroup { candidate, declared: declared.as_ref(), failure: OnceCell::new() };
            let decision = self.plan_group(&group);
            match group.failure.into_inner() {
                Some(reason) => Decision::Failed(reason),
                None => decision,
            }
        })
    }
}

impl<G: SharedPlan> shared_plans::Guest for Export<G> {
    fn declare() -> Option<Dependencies> {
        let dependencies = with_guest(|guest: &mut G| guest.dependencies());
        DECLARED.set(dependencies.clone());
        dependencies
    }
}
