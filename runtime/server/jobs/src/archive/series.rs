//! Encodes, parses and validates a job's `data.json`.

use std::collections::BTreeMap;
use std::io::{self, BufWriter, Read, Write};

use ccrt_database::{Result, ServiceError, json};
use flate2::Compression;
use flate2::read::MultiGzDecoder;
use flate2::write::GzEncoder;
use serde_json::value::RawValue;

use crate::model::{Job, JobData, JobState, count_values};

/// The longest JSON that is stored without compression.
const MAX_PLAIN_BYTES: usize = 2000;

/// The length at which decompression stops.
const MAX_EXPANDED_BYTES: u64 = 2 << 30;

const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// A job's series as the archive stores them: the content of `data.json` or of `data.json.gz`.
pub(crate) struct ArchivedSeries {
    pub(super) bytes: Vec<u8>,
    /// True if `bytes` is in gzip's format.
    pub(super) is_compressed: bool,
}

impl ArchivedSeries {
    /// Takes JSON, plain or in gzip's format, and compresses it if it is long.
    pub(crate) fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        let series = Self { is_compressed: bytes.starts_with(&GZIP_MAGIC), bytes };
        if series.bytes.len() > MAX_PLAIN_BYTES { series.into_compressed() } else { Ok(series) }
    }

    /// Serialises a job's series. A large job is compressed on the way, so that its JSON is never in memory whole.
    pub(super) fn encode(data: &JobData) -> Result<Self> {
        // Each value takes at least a byte, so more values than this always need compression.
        if count_values(data) <= MAX_PLAIN_BYTES {
            return Self::from_bytes(serde_json::to_vec(data)?);
        }
        let mut writer = BufWriter::new(GzEncoder::new(Vec::new(), Compression::default()));
        serde_json::to_writer(&mut writer, data)?;
        let encoder = writer.into_inner().map_err(io::Error::from)?;
        Ok(Self { bytes: encoder.finish()?, is_compressed: true })
    }

    pub(super) fn into_compressed(self) -> Result<Self> {
        if self.is_compressed {
            return Ok(self);
        }
        let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(&self.bytes)?;
        Ok(Self { bytes: encoder.finish()?, is_compressed: true })
    }

    /// Parses the metrics whose names `is_wanted` accepts, and skips over the others.
    pub(crate) fn parse(&self, is_wanted: impl Fn(&str) -> bool) -> Result<JobData> {
        let mut expanded = Vec::new();
        let text = if self.is_compressed {
            MultiGzDecoder::new(&self.bytes[..]).take(MAX_EXPANDED_BYTES).read_to_end(&mut expanded)?;
            &expanded
        } else {
            &self.bytes
        };
        let unparsed_metrics: BTreeMap<String, &RawValue> = serde_json::from_slice(json::strip_byte_order_mark(text))?;

        let mut data = JobData::new();
        for (name, unparsed) in unparsed_metrics {
            // ClusterCockpit's schema allows a list of file systems among the metrics. It stays in the file, unread.
            let is_list = unparsed.get().starts_with('[');
            if is_wanted(&name) && !is_list {
                let scopes =
                    serde_json::from_str(unparsed.get()).map_err(|error| ServiceError::from(error).about(&name))?;
                data.insert(name, scopes);
            }
        }
        Ok(data)
    }

    /// Checks that the job has ended, and that every metric parses, has a timestep and is about the job's hosts.
    pub(crate) fn validate(&self, job: &Job) -> Result<()> {
        if job.state == JobState::Running {
            return Err(ServiceError::invalid("meta.json: jobState", "an archived job can't be running"));
        }
        let data = self.parse(|_| true).map_err(|error| error.about("data.json"))?;
        for (name, scopes) in data {
            for (scope, metric) in scopes {
                let field = format!("data.json: {name}.{scope}");
                if metric.timestep < 1 {
                    return Err(ServiceError::invalid(field, "expected a timestep of 1 or more"));
                }
                for series in &metric.series {
                    let host = &series.hostname;
                    if !job.resources.iter().any(|resource| resource.hostname == *host) {
                        return Err(ServiceError::invalid(field, format!("the job didn't run on {host:.60}")));
                    }
                }
            }
        }
        Ok(())
    }
}
