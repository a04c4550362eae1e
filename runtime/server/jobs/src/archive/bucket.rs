//! Stores files in a bucket of S3.

use std::fmt;
use std::time::Duration;

use ccrt_config::{ConfigError, ConfigNode, NonEmpty};
use ccrt_database::{Result, ServiceError};
use ccrt_network::{HttpUrl, Secret, excerpt};
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path as ObjectPath;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use schemars::JsonSchema;
use serde::Deserialize;
use url::Url;

use super::file_storage::FileStorage;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

/// The most retries of one request. After a longer outage, the archiver tries the whole job again.
const MAX_RETRIES: usize = 2;

/// The options of a job archive in an S3 bucket, as written in the configuration file.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub(super) struct RawBucketConfig {
    /// The id of the access key. Without it and `secret-key`, AWS's variables or the instance's role count.
    #[serde(default)]
    access_key: NonEmpty<Secret>,
    /// The secret that belongs to `access-key`.
    #[serde(default)]
    secret_key: NonEmpty<Secret>,
    /// The name of the bucket.
    bucket: String,
    /// The URL of the S3 service. The default is AWS's.
    #[serde(default)]
    endpoint: NonEmpty<HttpUrl>,
    /// The bucket's region.
    #[serde(default)]
    region: NonEmpty<String>,
    /// True to put the bucket's name in the URL's path. By default it goes before the endpoint's host name.
    #[serde(default)]
    use_path_style: bool,
    #[serde(rename = "$whole_object")]
    #[schemars(skip)]
    node: ConfigNode,
}

/// The checked settings for connecting to the S3 bucket that holds a job archive: its address and its access key.
#[derive(Clone, Debug)]
pub struct BucketOptions {
    bucket: String,
    /// The URL of the S3 service, or `None` for AWS's.
    endpoint: Option<Url>,
    /// The bucket's region. `None` leaves it to the S3 client's default.
    region: Option<String>,
    /// The key to sign requests with. With `None`, AWS's variables in the environment count.
    access_key: Option<S3AccessKey>,
    /// True if the bucket's name goes in the URL's path, and false if it goes before the host name.
    uses_path_style: bool,
}

/// The credentials with which requests to S3 are signed.
#[derive(Clone, Debug)]
struct S3AccessKey {
    id: Secret,
    secret: Secret,
}

impl BucketOptions {
    pub(super) fn new(raw_config: RawBucketConfig) -> Result<Self, ConfigError> {
        let access_key = match (raw_config.access_key.0, raw_config.secret_key.0) {
            (Some(id), Some(secret)) => Some(S3AccessKey { id, secret }),
            (None, None) => None,
            _ => return Err(raw_config.node.key_error(r#"give both "access-key" and "secret-key""#)),
        };
        Ok(Self {
            bucket: raw_config.bucket,
            endpoint: raw_config.endpoint.0.map(|url| url.0),
            region: raw_config.region.0,
            access_key,
            uses_path_style: raw_config.use_path_style,
        })
    }
}

impl fmt::Display for BucketOptions {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "s3://{}", self.bucket)?;
        if let Some(url) = &self.endpoint {
            write!(formatter, " at {}", url.origin().ascii_serialization())?;
        }
        Ok(())
    }
}

/// A [`FileStorage`] that keeps each file as an object in an S3 bucket.
pub(super) struct BucketStorage {
    client: AmazonS3,
}

impl BucketStorage {
    /// Creates the client. It sends no request yet.
    pub(super) fn new(options: &BucketOptions) -> Result<Self> {
        let mut builder = match &options.access_key {
            Some(key) => {
                AmazonS3Builder::new().with_access_key_id(key.id.reveal()).with_secret_access_key(key.secret.reveal())
            }
            None => AmazonS3Builder::from_env(),
        };
        if let Some(region) = &options.region {
            builder = builder.with_region(region);
        }

        // The bucket's name can't stand before an IP address.
        let has_host_name = options.endpoint.as_ref().is_none_or(|url| url.domain().is_some());
        let is_bucket_in_host = has_host_name && !options.uses_path_style;
        if let Some(endpoint) = &options.endpoint {
            let mut url = endpoint.clone();
            if is_bucket_in_host && let Some(domain) = endpoint.domain() {
                let host = format!("{}.{domain}", options.bucket);
                url.set_host(Some(&host)).map_err(|error| ServiceError::invalid("bucket", error))?;
            }
            builder = builder.with_endpoint(url.as_str().trim_end_matches('/'));
        }

        let client = builder
            .with_bucket_name(&options.bucket)
            .with_virtual_hosted_style_request(is_bucket_in_host)
            .with_client_options(ClientOptions::new().with_allow_http(true).with_timeout(REQUEST_TIMEOUT))
            .with_retry(RetryConfig { max_retries: MAX_RETRIES, ..RetryConfig::default() })
            .build()
            .map_err(ServiceError::unavailable)?;
        Ok(Self { client })
    }
}

impl FileStorage for BucketStorage {
    fn read(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let path = object_path(path)?;
        run_request(async {
            let object = self.client.get(&path).await?;
            Ok(object.bytes().await?.into())
        })
    }

    fn write(&self, path: &str, content: &[u8]) -> Result<()> {
        let path = object_path(path)?;
        match run_request(self.client.put(&path, content.to_vec().into()))? {
            Some(_) => Ok(()),
            None => Err(ServiceError::unavailable("there is no such bucket")),
        }
    }

    fn delete(&self, path: &str) -> Result<()> {
        run_request(self.client.delete(&object_path(path)?))?;
        Ok(())
    }

    fn top_level_names(&self) -> Result<Vec<String>> {
        let Some(listing) = run_request(self.client.list_with_delimiter(None))? else { return Ok(Vec::new()) };
        Ok(listing.common_prefixes.into_iter().map(String::from).collect())
    }

    fn find_files(&self, file_name: &str) -> Result<Vec<String>> {
        let paths = run_request(async {
            let mut objects = self.client.list(None);
            let mut paths = Vec::new();
            while let Some(object) = objects.try_next().await? {
                if object.location.filename() == Some(file_name) {
                    paths.push(String::from(object.location));
                }
            }
            Ok(paths)
        })?;
        Ok(paths.unwrap_or_default())
    }
}

/// Blocks until a request is answered. Returns `None` if there is no such object, but an error for a missing bucket.
fn run_request<T>(request: impl Future<Output = object_store::Result<T>>) -> Result<Option<T>> {
    let error = match ccrt_network::runtime()?.block_on(request) {
        Ok(reply) => return Ok(Some(reply)),
        Err(error) => error,
    };
    // object_store has one variant for both cases, so only the text of S3's reply tells them apart.
    let message = error.to_string();
    if matches!(error, object_store::Error::NotFound { .. }) && !message.contains("NoSuchBucket") {
        return Ok(None);
    }
    Err(ServiceError::unavailable(excerpt(message.as_bytes())))
}

/// Converts a path to an object's name. Only a cluster's name in the path can make that fail.
fn object_path(path: &str) -> Result<ObjectPath> {
    ObjectPath::parse(path).map_err(|error| ServiceError::invalid("cluster", error))
}
