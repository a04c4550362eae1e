//! From a viewer and a filter to SQL. Every query for jobs starts here.

use super::Sql;
use crate::{Condition, Error, Filter, JobState, Match, Number, Order, Result, Spared, Text, Viewer};

const MAX_CONDITIONS: usize = 100;

pub(super) const DURATION: &str = "iif(job.state = 'running', max(unixepoch() - job.start_time, 0), job.duration)";

/// A cluster, and a metric that only staff see there.
pub(crate) type Restriction = (String, String);

/// Who asks, and the footprints that their questions must not reveal.
#[derive(Clone, Copy)]
pub(super) struct Sight<'a> {
    pub(super) viewer: &'a Viewer,
    pub(super) hidden: &'a [Restriction],
}

/// `FROM` and `WHERE`, for the jobs that the viewer sees and the filter passes.
pub(super) fn visible_jobs(sight: Sight<'_>, filter: &Filter) -> Result<Sql> {
    restrict(Sql::new(" FROM job ").push(index_for(sight.viewer, filter, false)), sight, &filter.0)
}

/// The same with `ORDER BY`.
pub(super) fn sorted_jobs(sight: Sight<'_>, filter: &Filter, order: &Order) -> Result<Sql> {
    let direction = if order.is_ascending { " ASC" } else { " DESC" };
    let is_by_time = order.field == Number::StartTime;
    let mut lists = filter.0.iter().enumerate().filter_map(|(place, one)| Some((place, members(one, sight.viewer)?)));
    if let Some((place, members)) = lists.next().filter(|_| is_by_time && !has_job_key(filter) && !only_runs(filter)) {
        let from = Sql::new(" FROM (").then(members).push(") CROSS JOIN job ON job.id = member");
        let jobs = restrict(from, sight, &[&filter.0[..place], &filter.0[place + 1..]].concat())?;
        return Ok(jobs.push(" ORDER BY began").push(direction).push(", member").push(direction));
    }
    let jobs = restrict(Sql::new(" FROM job ").push(index_for(sight.viewer, filter, is_by_time)), sight, &filter.0)?;
    let nulls = if matches!(order.field, Number::Footprint(_)) { " NULLS LAST" } else { "" };
    Ok(jobs
        .push(" ORDER BY ")
        .then(number(&order.field, sight)?)
        .push(direction)
        .push(nulls)
        .push(", job.id")
        .push(direction))
}

fn restrict(from: Sql, sight: Sight<'_>, conditions: &[Condition]) -> Result<Sql> {
    if conditions.len() > MAX_CONDITIONS {
        return Err(Error::invalid("filter", format!("it may have {MAX_CONDITIONS} conditions")));
    }
    let start = from.push(" WHERE ").then(sight.viewer.jobs());
    conditions.iter().try_fold(start, |sql, one| Ok(sql.push(" AND ").then(condition(one, sight)?)))
}

/// The jobs of one host or one tag, which an index has in the order of their starts.
fn members(condition: &Condition, viewer: &Viewer) -> Option<Sql> {
    let select = Sql::new("SELECT job AS member, began FROM ");
    match condition {
        Condition::Text(Text::Host, host @ Match::Is(_)) => {
            Some(select.push("job_host WHERE ").then(matches("host", host)))
        }
        Condition::Tags(ids) if ids.len() == 1 => {
            let tag =
                Sql::new("SELECT id FROM tag WHERE ").then(Sql::among("id", ids)).push(" AND ").then(viewer.tags());
            Some(select.push("job_tag WHERE tag = (").then(tag).push(")"))
        }
        _ => None,
    }
}

fn has_job_key(filter: &Filter) -> bool {
    let is_key = |one: &Condition| matches!(one, Condition::Ids(_) | Condition::AtLeast(Number::JobId | Number::Id, _));
    filter.0.iter().any(is_key) || filter.fixed(Text::JobId).is_some()
}

fn only_runs(filter: &Filter) -> bool {
    filter.0.contains(&Condition::States(vec![JobState::Running]))
}

/// SQLite can't know that few jobs run and most are completed, so the index is chosen here.
fn index_for(viewer: &Viewer, filter: &Filter, is_by_time: bool) -> &'static str {
    let has = |test: &dyn Fn(&Condition) -> bool| filter.0.iter().any(test);
    let is_fixed = |field| filter.fixed(field).is_some();
    let is_rare = |states: &[JobState]| states.len() == 1 && states != [JobState::Completed];
    match () {
        () if has_job_key(filter) || has(&|one| matches!(one, Condition::Tags(_))) => "",
        () if only_runs(filter) => "INDEXED BY job_by_state",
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

fn condition(condition: &Condition, sight: Sight<'_>) -> Result<Sql> {
    Ok(match condition {
        Condition::Text(field, pattern) => text(*field, pattern),
        Condition::AtLeast(field, least) => number(field, sight)?.push(" >= ?").bind(*least),
        Condition::AtMost(field, most) => number(field, sight)?.push(" <= ?").bind(*most),
        Condition::States(states) => Sql::among("job.state", states),
        Condition::Ids(ids) => Sql::among("job.id", ids),
        Condition::Tags(ids) => Sql::new("job.id IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag WHERE ")
            .then(Sql::among("tag.id", ids))
            .push(" AND ")
            .then(sight.viewer.tags())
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
        Condition::Awaits(step) => Sql::new("job.is_retired < ?").bind(*step as i64),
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

pub(super) fn number(field: &Number, sight: Sight<'_>) -> Result<Sql> {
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
        Number::Footprint(key) => {
            let metric = key.rsplit_once('_').map_or(&**key, |(metric, _)| metric);
            let clusters: Vec<_> = sight.hidden.iter().filter(|one| one.1 == metric).map(|one| &one.0).collect();
            let value = Sql::new("(job.footprint ->> ?)").bind(format!("$.\"{key}\""));
            match clusters.is_empty() {
                true => value,
                false => {
                    Sql::new("iif(").then(Sql::among("job.cluster", &clusters)).push(", NULL, ").then(value).push(")")
                }
            }
        }
    })
}
