//! Finds the jobs whose tasks have changed their pace, by a chi-square test.
//!
//! Each task (a process of a job) reports a growing value. The test takes the task's latest increase as the observed
//! value, and the mean of its earlier increases as the expected value. A change of pace begins a new phase of the job.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::time::{Duration, Instant};

/// The fewest values that a task's history needs, since two increases take three values.
pub(super) const MIN_HISTORY_LENGTH: usize = 3;

/// The most tasks that are tracked, over all jobs.
const MAX_TASKS: usize = 1 << 20;

/// An expected increase up to this counts as none, since the test would divide by it.
const NEGLIGIBLE_INCREASE: f64 = 1e-12;

/// The 95% quantile of the standard normal distribution.
const NORMAL_QUANTILE: f64 = 1.644_854;

/// Numbers of tasks, each with the 95% quantile of the chi-square distribution with one degree of freedom fewer.
///
/// A job takes the first row that has at least its number of tasks.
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

/// The identity of a task (a process) within its job, by which the detector keeps each task's values apart.
#[derive(Default, PartialEq, Eq, Hash)]
pub(super) struct JobTaskId {
    pub(super) hostname: String,
    /// The task's process id, or else its rank. `None` means that its lines have neither.
    pub(super) pid_or_rank: Option<i64>,
}

/// One value of the metric that a job's tasks report as they work, with the job and the task that have sent it. The
/// receiver parses these from a request, and gives them to the [`PhaseDetector`].
pub(super) struct TaskReport {
    /// The job's id or application. It is empty if the line names neither.
    pub(super) job: String,
    pub(super) task: JobTaskId,
    pub(super) value: f64,
}

/// The latest values of the watched metric from one task, from which the test takes the task's increases.
struct TaskHistory {
    /// The values, with the oldest first.
    values: VecDeque<f64>,
    last_report: Instant,
}

/// Keeps the latest values of the running jobs' tasks, and tests them for a change of pace.
pub(super) struct PhaseDetector {
    jobs: BTreeMap<String, HashMap<JobTaskId, TaskHistory>>,
    /// The number of tasks in all of `jobs`.
    task_count: usize,
    /// The number of values that are kept of each task.
    history_length: usize,
    /// The time without a report after which a task is forgotten.
    task_expiry: Duration,
}

impl PhaseDetector {
    /// Makes a detector without tasks. `history_length` is raised to [`MIN_HISTORY_LENGTH`] if necessary.
    pub(super) fn new(history_length: usize, task_expiry: Duration) -> Self {
        let history_length = history_length.max(MIN_HISTORY_LENGTH);
        Self { jobs: BTreeMap::new(), task_count: 0, history_length, task_expiry }
    }

    /// Adds each report to its task's history. The error says that there is no room for further tasks.
    pub(super) fn record(&mut self, reports: Vec<TaskReport>, now: Instant) -> Result<(), String> {
        for TaskReport { job, task, value } in reports {
            let is_known = self.jobs.get(&job).is_some_and(|tasks| tasks.contains_key(&task));
            if !is_known {
                if self.task_count == MAX_TASKS {
                    continue;
                }
                self.task_count += 1;
            }

            let tasks = self.jobs.entry(job).or_default();
            let history =
                tasks.entry(task).or_insert_with(|| TaskHistory { values: VecDeque::new(), last_report: now });
            if history.values.len() == self.history_length {
                history.values.pop_front();
            }
            history.values.push_back(value);
            history.last_report = now;
        }

        if self.task_count < MAX_TASKS { Ok(()) } else { Err(format!("only the first {MAX_TASKS} tasks are analysed")) }
    }

    /// Forgets the expired tasks, and returns the jobs that have changed their phase. Their histories start anew.
    pub(super) fn analyse(&mut self, now: Instant) -> Vec<String> {
        let mut changed_jobs = Vec::new();
        for (job, tasks) in &mut self.jobs {
            tasks.retain(|_, history| now.duration_since(history.last_report) <= self.task_expiry);

            let chi_square: f64 = tasks.values().filter_map(TaskHistory::chi_square_term).sum();
            if chi_square > critical_value(tasks.len()) {
                changed_jobs.push(job.clone());
                for history in tasks.values_mut() {
                    history.keep_only_latest();
                }
            }
        }

        self.jobs.retain(|_, tasks| !tasks.is_empty());
        self.task_count = self.jobs.values().map(HashMap::len).sum();
        changed_jobs
    }
}

impl TaskHistory {
    /// Returns the task's term in the test's sum, or `None` if it has too few values or has hardly grown.
    fn chi_square_term(&self) -> Option<f64> {
        if self.values.len() < MIN_HISTORY_LENGTH {
            return None;
        }
        let earlier_increases = self.values.len() - 2;
        let first = self.values[0];
        let previous = self.values[earlier_increases];
        let latest = self.values[earlier_increases + 1];

        let expected = (previous - first) / earlier_increases as f64;
        let observed = latest - previous;
        if expected > NEGLIGIBLE_INCREASE { Some((observed - expected).powi(2) / expected) } else { None }
    }

    fn keep_only_latest(&mut self) {
        self.values = VecDeque::from_iter(self.values.pop_back());
    }
}

/// Returns the sum above which a job with this many tasks has changed its phase.
///
/// Beyond the table, the value comes from the approximation of Wilson and Hilferty.
fn critical_value(task_count: usize) -> f64 {
    for (max_tasks, value) in CRITICAL_VALUES {
        if task_count <= max_tasks {
            return value;
        }
    }
    let degrees_of_freedom = (task_count - 1) as f64;
    let variance = 2.0 / (9.0 * degrees_of_freedom);
    degrees_of_freedom * (1.0 - variance + NORMAL_QUANTILE * variance.sqrt()).powi(3)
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
        let mut detector = PhaseDetector::new(4, minute);
        let report = |job: &str| vec![TaskReport { job: job.into(), task: JobTaskId::default(), value: 1.0 }];

        detector.record(report("ended"), start).unwrap();
        detector.record(report("running"), start + minute).unwrap();
        detector.analyse(start + 2 * minute);
        assert_eq!((Vec::from_iter(detector.jobs.into_keys()), detector.task_count), (vec!["running".to_owned()], 1));
    }
}
