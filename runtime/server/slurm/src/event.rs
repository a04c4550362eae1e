//! Builds the requests that tell the job service about the start or the stop of a job.
//!
//! A *run* is one execution of a job; a requeued job has several. The *outbox* is the queue on disk of starts and stops
//! that wait to be sent. cc-backend is ClusterCockpit's server, whose API the job service has.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::resources::NodeResources;
use crate::scheduler::{JobEnd, ScontrolDetails, SlurmJob};

/// The kind of a [`JobEvent`], named as the function of cc-backend's API that receives it.
#[derive(Clone, Copy, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum JobEventKind {
    StartJob,
    StopJob,
}

impl JobEventKind {
    /// Returns the name that the REST route and the NATS tag `function` use.
    pub(crate) fn api_name(self) -> &'static str {
        match self {
            Self::StartJob => "start_job",
            Self::StopJob => "stop_job",
        }
    }
}

/// The start or the stop of one run of a job, ready to be sent to the job service.
///
/// In the outbox, an event is one line of JSON with every field but `body`, followed by the body.
#[derive(Deserialize, Serialize)]
pub(crate) struct JobEvent {
    #[serde(rename = "function")]
    pub(crate) kind: JobEventKind,
    cluster: String,
    #[serde(rename = "job")]
    job_id: u32,
    pub(crate) partition: String,
    /// The time of the start or the stop, in seconds since 1970.
    pub(crate) time: i64,
    /// The time of the job service's first refusal, in seconds since 1970. `None` means never refused.
    #[serde(rename = "refused")]
    pub(crate) first_refused_at: Option<i64>,
    /// The JSON that the job service gets.
    #[serde(skip)]
    pub(crate) body: String,
}

impl JobEvent {
    /// Returns the event for the start of a job. Empty texts and counts of zero are left out of the body.
    pub(crate) fn start(
        cluster: &str,
        job: &SlurmJob,
        resources: &[NodeResources<'_>],
        details: ScontrolDetails,
    ) -> Self {
        let mut metadata = json!({"jobName": job.name, "submitTime": job.submit_time.to_string()});
        for (key, text) in [("slurmInfo", details.description), ("jobScript", details.script)] {
            if !text.is_empty() {
                metadata[key] = text.into();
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
            "metaData": metadata,
        });
        let optional_numbers = [
            ("numHwthreads", i64::from(job.cpus)),
            ("numAcc", i64::from(job.gpus)),
            ("arrayJobId", job.array_task.map_or(0, |task| i64::from(task.array_id))),
            ("walltime", job.time_limit),
            ("submitTime", job.submit_time),
        ];
        for (key, number) in optional_numbers {
            if number > 0 {
                body[key] = number.into();
            }
        }

        Self::new(JobEventKind::StartJob, cluster, job, job.start, &body)
    }

    /// Returns the event for the end of a run. `start` is the start time that the job service was told,
    /// by which the service finds the run.
    pub(crate) fn stop(cluster: &str, job: &SlurmJob, start: i64, end: JobEnd) -> Self {
        let stop_time = end.time.max(start);
        let body = json!({
            "jobId": job.id,
            "cluster": cluster,
            "startTime": start,
            "stopTime": stop_time,
            "jobState": end.state,
        });
        Self::new(JobEventKind::StopJob, cluster, job, stop_time, &body)
    }

    fn new(kind: JobEventKind, cluster: &str, job: &SlurmJob, time: i64, body: &Value) -> Self {
        Self {
            kind,
            cluster: cluster.to_owned(),
            job_id: job.id,
            partition: job.partition.clone(),
            time,
            first_refused_at: None,
            body: body.to_string(),
        }
    }

    /// Removes the job script and Slurm's description from the body. Returns false if it had neither.
    pub(crate) fn remove_script_and_description(&mut self) -> bool {
        let mut body: Map<String, Value> = serde_json::from_str(&self.body).unwrap_or_default();
        let Some(Value::Object(metadata)) = body.get_mut("metaData") else { return false };

        let had_script = metadata.remove("jobScript").is_some();
        let had_description = metadata.remove("slurmInfo").is_some();
        self.body = Value::Object(body).to_string();
        had_script || had_description
    }

    /// Encodes the event for the outbox.
    pub(crate) fn encode(&self) -> serde_json::Result<Vec<u8>> {
        let header = serde_json::to_string(self)?;
        Ok(format!("{header}\n{}", self.body).into_bytes())
    }

    /// Decodes an event from the outbox. Returns `None` if the bytes are damaged.
    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let (header, body) = str::from_utf8(bytes).ok()?.split_once('\n')?;
        let mut event: Self = serde_json::from_str(header).ok()?;
        event.body = body.into();
        Some(event)
    }
}

/// Shows the event as the subject of a log line, such as `fritz: job 7: its start`.
impl fmt::Display for JobEvent {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            JobEventKind::StartJob => "start",
            JobEventKind::StopJob => "stop",
        };
        write!(f, "{}: job {}: its {kind}", self.cluster, self.job_id)
    }
}
