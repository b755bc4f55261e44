//! Blocking calls to S3, configured by the `AWS_*` environment variables.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::{Arc, LazyLock, Mutex, mpsc};
use std::time::Duration;
use std::{env, io};

use bytes::Bytes;
#[cfg(any(test, feature = "cluster"))]
use futures::StreamExt;
use futures::TryStreamExt;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::path::Path as Key;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, RetryConfig};
use serde::{Deserialize, Serialize};
use tokio::runtime::Runtime;

use super::storage::{Location, Object, changed};
use crate::ordered::lock;

/// Set to 1, it lets the client ask the machine's or container's metadata service for credentials.
const INSTANCE_CREDENTIALS: &str = "PANELMILL_S3_INSTANCE_CREDENTIALS";
const SECRETS: [&str; 4] = ["AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_TOKEN", "AWS_ACCESS_KEY_ID"];

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Address {
    pub bucket: String,
    pub key: String,
}

impl Address {
    /// Reads `bucket/key`.
    pub fn parse(text: &str) -> Self {
        let (bucket, key) = text.split_once('/').unwrap_or((text, ""));
        Self { bucket: bucket.to_owned(), key: key.trim_matches('/').to_owned() }
    }

    pub fn find(&self) -> io::Result<Option<Object>> {
        if self.key.is_empty() {
            return Ok(None);
        }
        let found = self.call(|store, key| async move {
            match store.head(&key).await {
                Err(object_store::Error::NotFound { .. }) => Ok(None),
                outcome => outcome.map(Some),
            }
        })?;
        Ok(found.map(|meta| self.object(meta)))
    }

    pub fn list(&self, skip: impl Fn(&str) -> bool) -> io::Result<Vec<Object>> {
        let mut found: Vec<ObjectMeta> = self.call(|store, key| store.list(Some(&key)).try_collect())?;
        found.retain(|meta| {
            let below = meta.location.as_ref().get(self.key.len()..).unwrap_or_default();
            !below.is_empty() && !below.split('/').any(&skip)
        });
        Ok(found.into_iter().map(|meta| self.object(meta)).collect())
    }

    /// With a `version`, fails if the object has been replaced since.
    pub fn get(&self, range: Range<u64>, version: Option<&str>) -> io::Result<Bytes> {
        if range.is_empty() {
            return Ok(Bytes::new());
        }
        let if_match = version.filter(|tag| !tag.is_empty()).map(str::to_owned);
        let options = GetOptions { range: Some(range.clone().into()), if_match, ..GetOptions::default() };
        let bytes = self.call(|store, key| async move { store.get_opts(&key, options).await?.bytes().await })?;
        if bytes.len() as u64 == range.end - range.start { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
    }

    #[cfg(any(test, feature = "cluster"))]
    pub fn put(&self, content: Bytes) -> io::Result<()> {
        self.call(|store, key| async move { store.put(&key, content.into()).await.map(drop) })
    }

    #[cfg(any(test, feature = "cluster"))]
    pub fn delete_all(&self) -> io::Result<()> {
        if self.key.is_empty() {
            return Err(io::Error::other("a whole bucket is never emptied"));
        }
        self.call(|store, key| {
            let keys = store.list(Some(&key)).map_ok(|meta| meta.location).boxed();
            store.delete_stream(keys).try_for_each(|_| async { Ok(()) })
        })
    }

    fn object(&self, meta: ObjectMeta) -> Object {
        let location = Location::S3(Self { bucket: self.bucket.clone(), key: meta.location.into() });
        Object { location, bytes: meta.size, version: meta.e_tag.unwrap_or_default() }
    }

    /// Runs a request on a runtime of its own, so that the caller may be any thread, in another runtime or not.
    fn call<T: Send + 'static, Request>(&self, request: impl FnOnce(Arc<AmazonS3>, Key) -> Request) -> io::Result<T>
    where
        Request: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        static RUNTIME: LazyLock<io::Result<Runtime>> =
            LazyLock::new(|| tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build());
        let runtime = RUNTIME.as_ref().map_err(|cause| io::Error::other(cause.to_string()))?;
        let request = request(client(&self.bucket)?, Key::parse(&self.key).map_err(io::Error::other)?);
        let (sender, receiver) = mpsc::channel();
        runtime.spawn(async move { sender.send(request.await).is_ok() });
        let outcome =
            receiver.recv().map_err(|_| io::Error::other("the request is malformed; check the AWS_* variables"));
        outcome?.map_err(explain)
    }
}

fn client(bucket: &str) -> io::Result<Arc<AmazonS3>> {
    static CLIENTS: Mutex<BTreeMap<String, Arc<AmazonS3>>> = Mutex::new(BTreeMap::new());
    let mut clients = lock(&CLIENTS);
    if let Some(client) = clients.get(bucket) {
        return Ok(Arc::clone(client));
    }
    if bucket.is_empty() || !bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c)) {
        return Err(io::Error::other("that is not a bucket's name; write s3://bucket/key"));
    }
    let retry = RetryConfig { max_retries: 5, retry_timeout: Duration::from_secs(90), ..RetryConfig::default() };
    let mut builder = AmazonS3Builder::from_env().with_bucket_name(bucket).with_retry(retry);
    let endpoint = [AmazonS3ConfigKey::S3Endpoint, AmazonS3ConfigKey::Endpoint]
        .iter()
        .find_map(|key| builder.get_config_value(key));
    match endpoint.as_deref().map(|endpoint| endpoint.split_once("://")) {
        Some(Some((_, host))) if host.contains('@') => {
            return Err(io::Error::other(
                "the S3 endpoint holds a password; use AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
            ));
        }
        Some(Some(("http", _))) => builder = builder.with_allow_http(true),
        Some(Some(("https", _))) | None => {}
        Some(_) => return Err(io::Error::other("the S3 endpoint must start with https:// or http://")),
    }
    if !has_credentials() {
        // An unsigned request never looks for credentials, so no metadata service is asked.
        builder = builder.with_skip_signature(true);
    }
    let client = Arc::new(builder.build().map_err(explain)?);
    clients.insert(bucket.to_owned(), Arc::clone(&client));
    Ok(client)
}

fn has_credentials() -> bool {
    let set = |name| env::var(name).is_ok_and(|value| !value.is_empty());
    set("AWS_ACCESS_KEY_ID")
        || set("AWS_SECRET_ACCESS_KEY")
        || (set("AWS_WEB_IDENTITY_TOKEN_FILE") && set("AWS_ROLE_ARN"))
        || env::var(INSTANCE_CREDENTIALS).is_ok_and(|value| value == "1")
}

fn explain(error: object_store::Error) -> io::Error {
    if matches!(error, object_store::Error::Precondition { .. }) {
        return changed();
    }
    let secrets: Vec<String> = SECRETS.iter().filter_map(|name| env::var(name).ok()).collect();
    let mut message = without_secrets(&error.to_string(), &secrets);
    if !has_credentials() {
        message += &format!(
            ". The request was unsigned: for a private bucket set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
             {INSTANCE_CREDENTIALS}=1 to use this machine's role"
        );
    }
    io::Error::other(message)
}

/// A server's answer can echo the request's keys and token, so only its error code is kept.
fn without_secrets(message: &str, secrets: &[String]) -> String {
    let (start, answer) = message.split_once('<').unwrap_or((message, ""));
    let code = answer.split_once("Code>").and_then(|(_, rest)| rest.split('<').next()).unwrap_or_default();
    // A short dummy key would blank out ordinary words.
    let secrets = secrets.iter().filter(|secret| secret.len() >= 8);
    secrets.fold(format!("{start}{code}"), |message, secret| message.replace(secret, "[hidden]"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_keep_the_code_and_lose_the_secrets() {
        let answer = "403 for KEY12345: <?xml?><Error><Code>InvalidToken</Code><Token-0>abc</Token-0></Error>";
        assert_eq!(without_secrets(answer, &["KEY12345".into()]), "403 for [hidden]: InvalidToken");
    }
}
