//! Finds the jobs whose tasks have changed their pace, by a chi-square test.
//!
//! Each task reports a growing value. Its latest increase is what is observed, and the mean of its
//! earlier increases is what is expected.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

/// Two increases take three values.
pub(super) const MIN_HISTORY: usize = 3;

const MAX_TASKS: usize = 1 << 20;

/// An expected increase up to this is none, and can't be divided by.
const NEGLIGIBLE: f64 = 1e-12;

/// Sizes of jobs, and the 95% quantile of the distribution with one degree of freedom fewer. A job
/// takes the first size that holds it.
const CRITICAL_VALUES: [(usize, f64); 11] = [
    (2, 3.8415),
    (4, 7.8147),
    (8, 14.067),
    (16, 24.996),
    (32, 44.985),
    (64, 82.529),
    (72, 91.670),
    (128, 154.30),
    (256, 293.25),
    (512, 564.70),
    (1024, 1098.5),
];

/// A host, and a process id or a rank.
type TaskId = (String, Option<i64>);

/// One value of one task.
pub(super) struct Report {
    pub(super) job: String,
    pub(super) task: TaskId,
    pub(super) value: f64,
}

struct Task {
    values: VecDeque<f64>,
    heard_at: Instant,
}

/// The latest values of the running jobs' tasks.
pub(super) struct Phases {
    jobs: BTreeMap<String, HashMap<TaskId, Task>>,
    tasks: usize,
    history: usize,
    silence: Duration,
}

impl Phases {
    /// Keeps `history` values of each task, until it has been silent for `silence`.
    pub(super) fn new(history: usize, silence: Duration) -> Self {
        Self { jobs: BTreeMap::new(), tasks: 0, history: history.max(MIN_HISTORY), silence }
    }

    /// The error says that some reports found no room.
    pub(super) fn record(&mut self, reports: Vec<Report>, now: Instant) -> Result<(), String> {
        for Report { job, task, value } in reports {
            if !self.jobs.get(&job).is_some_and(|tasks| tasks.contains_key(&task)) {
                if self.tasks == MAX_TASKS {
                    continue;
                }
                self.tasks += 1;
            }
            let task = self.jobs.entry(job).or_default().entry(task);
            let task = task.or_insert_with(|| Task { values: VecDeque::new(), heard_at: now });
            if task.values.len() == self.history {
                task.values.pop_front();
            }
            task.values.push_back(value);
            task.heard_at = now;
        }
        if self.tasks < MAX_TASKS { Ok(()) } else { Err(format!("only the first {MAX_TASKS} tasks are analysed")) }
    }

    /// The jobs that have changed their phase. Their history starts anew.
    pub(super) fn analyse(&mut self, now: Instant) -> Vec<String> {
        let mut changed = Vec::new();
        self.jobs.retain(|job, tasks| {
            tasks.retain(|_, task| now.duration_since(task.heard_at) <= self.silence);
            if tasks.values().filter_map(Task::deviation).sum::<f64>() > critical_value(tasks.len()) {
                changed.push(job.clone());
                for task in tasks.values_mut() {
                    task.values = task.values.pop_back().into_iter().collect();
                }
            }
            !tasks.is_empty()
        });
        self.tasks = self.jobs.values().map(HashMap::len).sum();
        changed
    }
}

impl Task {
    /// The task's term in the test's sum.
    fn deviation(&self) -> Option<f64> {
        let earlier = self.values.len().checked_sub(2).filter(|&increases| increases > 0)?;
        let expected = (self.values[earlier] - self.values[0]) / earlier as f64;
        let observed = self.values[earlier + 1] - self.values[earlier];
        (expected > NEGLIGIBLE).then(|| (observed - expected).powi(2) / expected)
    }
}

/// Beyond the table, by the approximation of Wilson and Hilferty.
fn critical_value(tasks: usize) -> f64 {
    const NORMAL_QUANTILE: f64 = 1.644_854;
    CRITICAL_VALUES.iter().find(|row| tasks <= row.0).map(|row| row.1).unwrap_or_else(|| {
        let freedom = (tasks - 1) as f64;
        let variance = 2.0 / (9.0 * freedom);
        freedom * (1.0 - variance + NORMAL_QUANTILE * variance.sqrt()).powi(3)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_approximation_continues_the_table() {
        assert!((critical_value(1025) - critical_value(1024) - 1.05).abs() < 0.05);
    }

    #[test]
    fn a_silent_task_is_forgotten() {
        let start = Instant::now();
        let minute = Duration::from_secs(60);
        let mut phases = Phases::new(4, minute);
        let report = |job: &str| vec![Report { job: job.into(), task: TaskId::default(), value: 1.0 }];
        phases.record(report("ended"), start).unwrap();
        phases.record(report("running"), start + minute).unwrap();
        phases.analyse(start + 2 * minute);
        assert_eq!((Vec::from_iter(phases.jobs.into_keys()), phases.tasks), (vec!["running".to_owned()], 1));
    }
}
