//! Works out which labels the rules depend on, so that series which agree in those can share one plan.
//!
//! A plan is the decision for all messages of a series. The host, which is the agent that runs this WebAssembly module,
//! then shows the rules only those labels.

use std::collections::BTreeSet;

use ccrt_expr::{ExprInput, MessageSection, label_alias};
use ccrt_guest::{Dependencies, Label, Series};

use crate::action::{RuleAction, SectionKey};
use crate::rule::MessageRule;

/// The value that an unread label is given during planning. No real label and no rule has it, since it is a control
/// character.
const UNREAD_VALUE: &str = "\0";

/// The most labels of a section that plans may be shared by. A series can't have more.
const MAX_READ_LABELS: usize = 1024;

/// The most bytes that the edits of a shared plan may come to. The host refuses much longer ones.
const MAX_EDIT_BYTES: usize = 3 << 10;

/// The bytes that the host needs for an edit, beside its text.
const BYTES_PER_EDIT: usize = 64;

/// The keys of one section, the tags or the meta, that the rules use.
#[derive(Default)]
struct SectionUsage {
    /// The keys whose value or presence can change what the rules do.
    read: BTreeSet<String>,
    /// The keys that a rule deletes.
    deleted: BTreeSet<String>,
}

impl SectionUsage {
    /// Adds to the sorted `labels` each key that is deleted but never read.
    fn add_unread_labels(&self, labels: &mut Vec<Label>) {
        for key in self.deleted.difference(&self.read) {
            labels.push(Label::new(key, UNREAD_VALUE));
        }
        labels.sort_by(|a, b| a.key.cmp(&b.key));
    }
}

/// The labels that a list of rules reads and deletes.
#[derive(Default)]
pub(crate) struct LabelUsage {
    tags: SectionUsage,
    meta: SectionUsage,
    /// `true` if a condition reads a whole section, such as `len(tags)`.
    reads_all: bool,
    /// The size of the edits that the rules would make if all of them applied.
    edit_bytes: usize,
}

impl LabelUsage {
    /// Returns the labels that `rules` use, or `None` if series can't share their plans.
    pub(crate) fn of(rules: &[MessageRule]) -> Option<Self> {
        let mut usage = Self::default();
        for rule in rules {
            if let Some(condition) = &rule.condition {
                condition.expr.visit_inputs(&mut |input| usage.add_input(input));
            }
            usage.add_action(&rule.action);
        }
        let reads_too_many = usage.tags.read.len().max(usage.meta.read.len()) > MAX_READ_LABELS;
        if usage.reads_all || reads_too_many || usage.edit_bytes > MAX_EDIT_BYTES { None } else { Some(usage) }
    }

    pub(crate) fn dependencies(&self) -> Dependencies {
        let tags = self.tags.read.iter().cloned().collect();
        let meta = self.meta.read.iter().cloned().collect();
        Dependencies { tags, meta, stateless: true }
    }

    /// Returns `shown` as if it had every label that the rules delete without reading it. The plan then removes such a
    /// label from the series that have it, which leaves the others as they are.
    pub(crate) fn with_unread_labels(&self, shown: &Series) -> Series {
        let mut series = shown.clone();
        self.tags.add_unread_labels(&mut series.tags);
        self.meta.add_unread_labels(&mut series.meta);
        series
    }

    fn section(&mut self, section: MessageSection) -> Option<&mut SectionUsage> {
        match section {
            MessageSection::Tags => Some(&mut self.tags),
            MessageSection::Meta => Some(&mut self.meta),
            MessageSection::Fields => None,
        }
    }

    fn add_read(&mut self, section: MessageSection, key: &str) {
        if let Some(usage) = self.section(section) {
            usage.read.insert(key.to_owned());
            usage.read.extend(label_alias(key).map(String::from));
        }
    }

    fn add_read_of_tag_or_meta(&mut self, key: &str) {
        self.add_read(MessageSection::Tags, key);
        self.add_read(MessageSection::Meta, key);
    }

    fn add_input(&mut self, input: &ExprInput) {
        match input {
            ExprInput::Entry(section, key) | ExprInput::Has(section, key) => self.add_read(*section, key),
            ExprInput::Free(key) => self.add_read_of_tag_or_meta(key),
            ExprInput::All(MessageSection::Tags | MessageSection::Meta) => self.reads_all = true,
            ExprInput::All(MessageSection::Fields)
            | ExprInput::Name
            | ExprInput::Time
            | ExprInput::Kind
            | ExprInput::IsMetric
            | ExprInput::Sample { .. } => {}
        }
    }

    fn add_action(&mut self, action: &RuleAction) {
        match action {
            RuleAction::Set { entry, value } => self.edit_bytes += BYTES_PER_EDIT + entry.key.len() + value.len(),
            RuleAction::Delete(SectionKey { section, key }) => {
                self.edit_bytes += BYTES_PER_EDIT + key.len();
                if let Some(usage) = self.section(*section) {
                    usage.deleted.insert(key.clone());
                }
            }
            RuleAction::Move { from, to } => {
                self.edit_bytes += 2 * BYTES_PER_EDIT + from.key.len() + to.key.len();
                self.add_read(from.section, &from.key);
            }
            RuleAction::ChangePrefix(_) | RuleAction::NormalizeUnit => self.add_read_of_tag_or_meta("unit"),
            RuleAction::LookUp(lookup) => {
                self.edit_bytes += lookup.written_tag_keys().map(|key| BYTES_PER_EDIT + key.len()).sum::<usize>();
                for key in lookup.read_tag_keys() {
                    self.add_read(MessageSection::Tags, key);
                }
            }
            RuleAction::Drop
            | RuleAction::DropNames(_)
            | RuleAction::DropKinds(_)
            | RuleAction::Rename(_)
            | RuleAction::RenameNames(_) => {}
        }
    }
}
