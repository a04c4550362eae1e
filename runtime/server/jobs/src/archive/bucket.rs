//! Files in a bucket of S3.

use std::time::Duration;

use ccrt_config::{ConfigError, ObjectReader};
use ccrt_network::{Secret, read_url};
use futures_util::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig};
use url::Url;

use super::tree::Objects;
use crate::{Result, ServiceError};

const TIMEOUT: Duration = Duration::from_secs(120);

/// Longer outages are for the archiver's queue.
const RETRIES: usize = 2;

/// A bucket, and how to get in.
#[derive(Clone, Debug)]
pub struct BucketOptions {
    bucket: String,
    endpoint: Option<Url>,
    region: Option<String>,
    keys: Option<(Secret, Secret)>,
    uses_path_style: bool,
}

impl BucketOptions {
    pub(super) fn read(options: &mut ObjectReader<'_>) -> Result<Self, ConfigError> {
        let keys = match (Secret::read(options, "access-key")?, Secret::read(options, "secret-key")?) {
            (Some(access), Some(secret)) => Some((access, secret)),
            (None, None) => None,
            _ => return Err(options.node().key_problem(r#"give both "access-key" and "secret-key""#)),
        };
        Ok(Self {
            bucket: options.required("bucket")?,
            endpoint: options.given("endpoint").map(read_url).transpose()?,
            region: options.text("region")?,
            uses_path_style: options.or_default("use-path-style")?,
            keys,
        })
    }
}

impl std::fmt::Display for BucketOptions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "s3://{}", self.bucket)?;
        self.endpoint.as_ref().map_or(Ok(()), |url| write!(f, " at {}", url.origin().ascii_serialization()))
    }
}

pub(super) struct Bucket(AmazonS3);

impl Bucket {
    /// Without keys, AWS's variables in the environment count.
    pub(super) fn connect(options: &BucketOptions) -> Result<Self> {
        let mut builder = match &options.keys {
            Some((access, secret)) => {
                AmazonS3Builder::new().with_access_key_id(access.reveal()).with_secret_access_key(secret.reveal())
            }
            None => AmazonS3Builder::from_env(),
        };
        builder = options.region.iter().fold(builder, AmazonS3Builder::with_region);
        // An address can't have the bucket before it.
        let is_virtual = !options.uses_path_style && options.endpoint.as_ref().is_none_or(|url| url.domain().is_some());
        if let Some(mut url) = options.endpoint.clone() {
            if let Some(host) = url.domain().filter(|_| is_virtual).map(|host| format!("{}.{host}", options.bucket)) {
                url.set_host(Some(&host)).map_err(|error| ServiceError::invalid("bucket", error))?;
            }
            builder = builder.with_endpoint(url.as_str().trim_end_matches('/'));
        }
        let builder = builder
            .with_bucket_name(&options.bucket)
            .with_virtual_hosted_style_request(is_virtual)
            .with_client_options(ClientOptions::new().with_allow_http(true).with_timeout(TIMEOUT))
            .with_retry(RetryConfig { max_retries: RETRIES, ..RetryConfig::default() });
        builder.build().map(Self).map_err(ServiceError::unavailable)
    }
}

/// Nothing, if there is no such object.
fn wait<T>(work: impl Future<Output = object_store::Result<T>>) -> Result<Option<T>> {
    match ccrt_network::runtime()?.block_on(work) {
        Err(error @ object_store::Error::NotFound { .. }) if !error.to_string().contains("NoSuchBucket") => Ok(None),
        result => result
            .map(Some)
            .map_err(|error| ServiceError::unavailable(ccrt_network::excerpt(error.to_string().as_bytes()))),
    }
}

fn name_of(path: &str) -> Result<Path> {
    Path::parse(path).map_err(|error| ServiceError::invalid("cluster", error))
}

impl Objects for Bucket {
    fn get(&self, path: &str) -> Result<Option<Vec<u8>>> {
        let name = name_of(path)?;
        wait(async { Ok(self.0.get(&name).await?.bytes().await?.into()) })
    }

    fn put(&self, path: &str, content: &[u8]) -> Result<()> {
        let written = wait(self.0.put(&name_of(path)?, content.to_vec().into()))?;
        written.map(drop).ok_or_else(|| ServiceError::unavailable("there is no such bucket"))
    }

    fn delete(&self, path: &str) -> Result<()> {
        wait(self.0.delete(&name_of(path)?)).map(drop)
    }

    fn folders(&self) -> Result<Vec<String>> {
        let listed = wait(self.0.list_with_delimiter(None))?;
        Ok(listed.into_iter().flat_map(|listed| listed.common_prefixes).map(String::from).collect())
    }

    fn find(&self, name: &str) -> Result<Vec<String>> {
        let named = self.0.list(None).try_filter(|object| std::future::ready(object.location.filename() == Some(name)));
        Ok(wait(named.map_ok(|object| String::from(object.location)).try_collect())?.unwrap_or_default())
    }
}
