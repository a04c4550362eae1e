//! The rules `lookup` and `job_tags`, which give a message tags from a row of a table.
//!
//! The host, which is the agent that runs this WebAssembly module, notes the rows that each series' plan reads, and has
//! the series planned again when one changes. A draft is the working copy of a message that the rules change.

use std::borrow::Cow;
use std::cell::Cell;

use ccrt_expr::MessageSection;
use ccrt_guest::tables::{self, Row};
use ccrt_guest::{Problem, log, node};
use ccrt_settings::{JsonSetting, SettingKeys, label_fault, most_similar};

use crate::draft::MessageDraft;

/// The tags that `"job_tags": true` stands for.
const DEFAULT_JOB_TAGS: [&str; 2] = ["jobid", "user"];

/// The way in which a lookup finds a message's row.
#[derive(Clone)]
enum RowSelector {
    /// The row's key is the value of the tag `by`, or the message's name if `by` is `name` and there is no such tag.
    ByTag { table: String, by: String },
    /// The row is that of the job which uses the hardware of the tags `type` and `type-id` on the host `own_hostname`.
    Job { own_hostname: String },
}

/// A tag that a lookup sets, and the column that gives its value.
#[derive(Clone)]
struct TagFromColumn {
    tag: String,
    column: String,
}

/// A rule that copies cells of one row to a message's tags.
#[derive(Clone)]
pub(crate) struct TableLookup {
    selector: RowSelector,
    tags: Vec<TagFromColumn>,
    /// True once a cell that can't be a tag has been logged. Later ones are only counted.
    has_logged_invalid_cell: Cell<bool>,
}

impl TableLookup {
    /// Reads the keys `table`, `by` and `tags` of one item of the configuration key `lookup`.
    pub(crate) fn read(keys: &mut SettingKeys<'_>) -> Result<Self, Problem> {
        let table = read_table_name(&keys.required("table")?)?;
        let by = keys.required("by")?.label()?;
        let tags = read_tags(&keys.required("tags")?, &table)?;
        Ok(Self::new(RowSelector::ByTag { table, by }, tags))
    }

    /// Reads the configuration key `job_tags`. Returns `None` if it names no tag.
    pub(crate) fn read_job_tags(setting: &JsonSetting<'_>) -> Result<Option<Self>, Problem> {
        let tags = match setting.json().as_bool() {
            Some(true) => DEFAULT_JOB_TAGS.map(|tag| TagFromColumn { tag: tag.into(), column: tag.into() }).into(),
            Some(false) => Vec::new(),
            None => read_tags(setting, tables::JOBS)?,
        };
        if tags.is_empty() {
            return Ok(None);
        }
        Ok(Some(Self::new(RowSelector::Job { own_hostname: node::hostname() }, tags)))
    }

    fn new(selector: RowSelector, tags: Vec<TagFromColumn>) -> Self {
        Self { selector, tags, has_logged_invalid_cell: Cell::new(false) }
    }

    /// Returns the keys of the tags that decide which row is read.
    pub(crate) fn read_tag_keys(&self) -> Vec<&str> {
        match &self.selector {
            RowSelector::ByTag { by, .. } => vec![by],
            RowSelector::Job { .. } => vec!["hostname", "type", "type-id"],
        }
    }

    /// Returns the keys of the tags that the lookup may set.
    pub(crate) fn written_tag_keys(&self) -> impl Iterator<Item = &str> {
        self.tags.iter().map(|entry| entry.tag.as_str())
    }

    /// Sets each tag for which the draft's row has a value. A draft without a row stays as it is.
    pub(crate) fn apply<'a>(&'a self, draft: &mut MessageDraft<'a>) {
        let Some(row) = self.find_row(draft) else { return };
        for TagFromColumn { tag, column } in &self.tags {
            let Some(text) = row.cell(column) else { continue };
            match label_fault(text) {
                None => draft.set(MessageSection::Tags, tag, Cow::Owned(text.to_owned())),
                Some(fault) => self.report_invalid_cell(&row.key, column, fault),
            }
        }
    }

    fn find_row(&self, draft: &MessageDraft<'_>) -> Option<Row> {
        let tag = |key| draft.label(MessageSection::Tags, key);
        let found = match &self.selector {
            RowSelector::ByTag { table, by } if by == "name" => tables::get(table, tag(by).unwrap_or(&draft.name)),
            RowSelector::ByTag { table, by } => tables::get(table, tag(by)?),
            RowSelector::Job { own_hostname } => {
                // The table says nothing about the hosts whose messages this one receives.
                if tag("hostname").is_some_and(|hostname| hostname.split('.').next() != Some(own_hostname)) {
                    return None;
                }
                tables::job(tag("type")?, tag("type-id"))
            }
        };
        // Reading fails only without a grant, which the start has checked.
        found.ok()?
    }

    #[cold]
    fn report_invalid_cell(&self, key: &str, column: &str, fault: &str) {
        log::count("invalid_cells", 1);
        if !self.has_logged_invalid_cell.replace(true) {
            log::warn(&format!("the cell \"{column}\" of the row \"{key:.200}\" is no tag, because it {fault}"));
        }
    }
}

fn read_table_name(setting: &JsonSetting<'_>) -> Result<String, Problem> {
    let names = tables::names();
    let choices: Vec<_> = names.iter().map(|name| (name.as_str(), name)).collect();
    setting.choose("table", &choices).cloned()
}

/// Reads a column's name, a list of such names, or an object that gives each tag's column.
fn read_tags(setting: &JsonSetting<'_>, table: &str) -> Result<Vec<TagFromColumn>, Problem> {
    let mut tags = Vec::new();
    if setting.json().is_object() {
        for (tag, column) in setting.entries()? {
            if let Some(fault) = label_fault(tag) {
                return Err(column.key_problem(format!("this key {fault}")));
            }
            tags.push(TagFromColumn { tag: tag.to_owned(), column: read_column(&column, table)? });
        }
        return Ok(tags);
    }
    for column in setting.one_or_many()? {
        tags.push(TagFromColumn { tag: column.label()?, column: read_column(&column, table)? });
    }
    Ok(tags)
}

/// Reads a column's name. A column that the table lacks is only a warning, because the table may gain it later.
fn read_column(setting: &JsonSetting<'_>, table: &str) -> Result<String, Problem> {
    let column = setting.scalar_text()?;
    let columns = tables::column_names(table).map_err(|error| setting.problem(error.message))?;
    if !columns.is_empty() && !columns.contains(&column) {
        let hint = match most_similar(&column, columns.iter().map(String::as_str)) {
            Some(similar) => format!("did you mean \"{similar}\"?"),
            None => format!("it has {:.200}", columns.join(", ")),
        };
        setting.warn(setting.problem(format!("the table {table} has no such column; {hint}")));
    }
    Ok(column)
}
