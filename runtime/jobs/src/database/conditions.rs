//! From a viewer and a filter to SQL. Every query for jobs starts here.

use super::Sql;
use crate::{Condition, Error, Filter, JobState, Match, Number, Order, Result, Spared, Text, Viewer};

const MAX_CONDITIONS: usize = 100;

pub(super) const DURATION: &str = "iif(job.state = 'running', max(unixepoch() - job.start_time, 0), job.duration)";

/// `FROM` and `WHERE`, for the jobs that the viewer sees and the filter passes.
pub(super) fn visible_jobs(viewer: &Viewer, filter: &Filter, order: Option<&Order>) -> Result<Sql> {
    if filter.0.len() > MAX_CONDITIONS {
        return Err(Error::invalid("filter", format!("it may have {MAX_CONDITIONS} conditions")));
    }
    let index = index_for(viewer, filter, order.is_some_and(|order| order.field == Number::StartTime));
    let start = Sql::new(" FROM job ").push(index).push(" WHERE ").then(viewer.jobs());
    filter.0.iter().try_fold(start, |sql, one| Ok(sql.push(" AND ").then(condition(one, viewer)?)))
}

/// SQLite can't know that few jobs run and most are completed, so the index is chosen here.
fn index_for(viewer: &Viewer, filter: &Filter, is_by_time: bool) -> &'static str {
    let has = |test: &dyn Fn(&Condition) -> bool| filter.0.iter().any(test);
    let is_fixed = |field| filter.fixed(field).is_some();
    let is_rare = |states: &[JobState]| states.len() == 1 && states != [JobState::Completed];
    let has_key = |one: &Condition| {
        matches!(one, Condition::Ids(_) | Condition::Tags(_) | Condition::AtLeast(Number::JobId | Number::Id, _))
    };
    match () {
        () if has(&has_key) || is_fixed(Text::JobId) => "",
        () if has(&|one| *one == Condition::States(vec![JobState::Running])) => "INDEXED BY job_by_state",
        () if is_fixed(Text::Host) => "NOT INDEXED",
        () if viewer.sees_only_own_jobs() || is_fixed(Text::User) => "INDEXED BY job_by_user",
        () if is_fixed(Text::Project) => "INDEXED BY job_by_project",
        () if !viewer.is_staff() => "",
        () if has(&|one| matches!(one, Condition::States(states) if is_rare(states))) => "INDEXED BY job_by_state",
        () if is_by_time && is_fixed(Text::Cluster) => "INDEXED BY job_by_cluster",
        () if is_by_time => "INDEXED BY job_by_time",
        () => "",
    }
}

fn condition(condition: &Condition, viewer: &Viewer) -> Result<Sql> {
    Ok(match condition {
        Condition::Text(field, pattern) => text(*field, pattern),
        Condition::AtLeast(field, least) => number(field)?.push(" >= ?").bind(*least),
        Condition::AtMost(field, most) => number(field)?.push(" <= ?").bind(*most),
        Condition::States(states) => Sql::among("job.state", states),
        Condition::Ids(ids) => Sql::among("job.id", ids),
        Condition::Tags(ids) => Sql::new("job.id IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag WHERE ")
            .then(Sql::among("tag.id", ids))
            .push(" AND ")
            .then(viewer.tags())
            .push(")"),
        Condition::Disposable(spared) => {
            Sql::new("job.state != 'running' AND job.id NOT IN (SELECT job FROM archive_queue)").push(match spared {
                Spared::None => "",
                Spared::All => " AND job.id NOT IN (SELECT job FROM job_tag)",
                Spared::User => {
                    " AND job.id NOT IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag
                        WHERE tag.type NOT IN ('app', 'jobClass'))"
                }
            })
        }
        Condition::Unretired => Sql::new("NOT job.is_retired"),
    })
}

fn text(field: Text, pattern: &Match) -> Sql {
    let column = match field {
        Text::JobId => "job.job_id",
        Text::User => "job.user",
        Text::Project => "job.project",
        Text::Name => "job.name",
        Text::Cluster => "job.cluster",
        Text::SubCluster => "job.sub_cluster",
        Text::Partition => "job.partition",
        Text::Shared => "job.shared",
        Text::Host => {
            return Sql::new("job.id IN (SELECT job FROM job_host WHERE ").then(matches("host", pattern)).push(")");
        }
    };
    matches(column, pattern)
}

pub(super) fn matches(column: &'static str, pattern: &Match) -> Sql {
    let like = |before: &str, text: &str, after: &str| {
        let literal = text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
        Sql::new(column).push(r" LIKE ? ESCAPE '\'").bind(format!("{before}{literal:.1000}{after}"))
    };
    match pattern {
        Match::Is(text) => Sql::new(column).push(" = +?").bind(text.clone()),
        Match::IsNot(text) => Sql::new(column).push(" != ?").bind(text.clone()),
        Match::Contains(text) => like("%", text, "%"),
        Match::StartsWith(text) => like("", text, "%"),
        Match::EndsWith(text) => like("%", text, ""),
        Match::Among(texts) => Sql::among(column, texts),
    }
}

pub(super) fn number(field: &Number) -> Result<Sql> {
    Ok(match field {
        Number::Id => Sql::new("job.id"),
        Number::JobId => Sql::new("job.job_id"),
        Number::ArrayJobId => Sql::new("job.array_job_id"),
        Number::StartTime => Sql::new("job.start_time"),
        Number::EndTime => Sql::new("job.start_time + ").push(DURATION),
        Number::Duration => Sql::new(DURATION),
        Number::Walltime => Sql::new("job.walltime"),
        Number::Nodes => Sql::new("job.num_nodes"),
        Number::Hwthreads => Sql::new("job.num_hwthreads"),
        Number::Accelerators => Sql::new("job.num_acc"),
        Number::Energy => Sql::new("job.energy"),
        Number::Footprint(key) if key.is_empty() || key.contains(|c: char| c.is_control() || "\"\\".contains(c)) => {
            return Err(Error::invalid("footprint", "expected a key such as flops_any_avg"));
        }
        Number::Footprint(key) => Sql::new("(job.footprint ->> ?)").bind(format!("$.\"{key}\"")),
    })
}
