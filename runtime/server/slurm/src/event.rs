//! The start or the stop of a job, as the job service is told.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::resources::Resource;
use crate::scheduler::{Details, End, Job};

#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Function {
    StartJob,
    StopJob,
}

/// Stored as a line of JSON, followed by its body.
#[derive(Deserialize, Serialize)]
pub(crate) struct Event {
    pub(crate) function: Function,
    cluster: String,
    job: u32,
    pub(crate) partition: String,
    /// Of the start or the stop.
    pub(crate) time: i64,
    /// When the job service first refused it.
    pub(crate) refused: Option<i64>,
    #[serde(skip)]
    pub(crate) body: String,
}

impl Function {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::StartJob => "start_job",
            Self::StopJob => "stop_job",
        }
    }
}

impl Event {
    pub(crate) fn start(cluster: &str, job: &Job, resources: &[Resource<'_>], details: Details) -> Self {
        let mut meta = json!({"jobName": job.name, "submitTime": job.submission.to_string()});
        for (key, text) in [("slurmInfo", details.info), ("jobScript", details.script)] {
            if !text.is_empty() {
                meta[key] = text.into();
            }
        }
        let mut body = json!({
            "jobId": job.id,
            "cluster": cluster,
            "partition": job.partition,
            "project": job.account,
            "user": job.user,
            "startTime": job.start,
            "shared": job.sharing,
            "numNodes": resources.len(),
            "resources": resources,
            "metaData": meta,
        });
        let counts = [
            ("numHwthreads", job.cpus.into()),
            ("numAcc", job.gpus.into()),
            ("arrayJobId", job.array.map_or(0, |array| array.id.into())),
            ("walltime", job.time_limit),
            ("submitTime", job.submission),
        ];
        for (key, count) in counts.into_iter().filter(|count| count.1 > 0) {
            body[key] = count.into();
        }
        Self::new(Function::StartJob, cluster, job, job.start, &body)
    }

    /// `start` names the run, as the job service knows it.
    pub(crate) fn stop(cluster: &str, job: &Job, start: i64, end: End) -> Self {
        let time = end.time.max(start);
        let body =
            json!({"jobId": job.id, "cluster": cluster, "startTime": start, "stopTime": time, "jobState": end.state});
        Self::new(Function::StopJob, cluster, job, time, &body)
    }

    fn new(function: Function, cluster: &str, job: &Job, time: i64, body: &Value) -> Self {
        let cluster = cluster.to_owned();
        let partition = job.partition.clone();
        Self { function, cluster, job: job.id, partition, time, refused: None, body: body.to_string() }
    }

    /// Leaves out the script and Slurm's description. Returns whether it had any.
    pub(crate) fn shorten(&mut self) -> bool {
        let mut body: Map<String, Value> = serde_json::from_str(&self.body).unwrap_or_default();
        let Some(Value::Object(meta)) = body.get_mut("metaData") else { return false };
        let removed = ["jobScript", "slurmInfo"].map(|key| meta.remove(key));
        self.body = Value::Object(body).to_string();
        removed.iter().any(Option::is_some)
    }

    pub(crate) fn to_record(&self) -> serde_json::Result<Vec<u8>> {
        Ok(format!("{}\n{}", serde_json::to_string(self)?, self.body).into_bytes())
    }

    pub(crate) fn from_record(record: &[u8]) -> Option<Self> {
        let (head, body) = str::from_utf8(record).ok()?.split_once('\n')?;
        Some(Self { body: body.into(), ..serde_json::from_str(head).ok()? })
    }
}

impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let what = if self.function == Function::StartJob { "start" } else { "stop" };
        write!(f, "{}: job {}: its {what}", self.cluster, self.job)
    }
}
