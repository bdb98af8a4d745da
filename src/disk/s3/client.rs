//! S3 over HTTP: the one file that sends requests. It uses no proxy, and follows no redirect.

use std::io::{self, ErrorKind, Read};
use std::net::TcpStream;
use std::sync::{Arc, LazyLock, OnceLock};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rusty_s3::actions::{DeleteObjectsResponse, ListObjectsV2, ObjectIdentifier};
use rusty_s3::{Credentials, S3Action, UrlStyle};
use ureq::http::{Request, Response};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, SendBody};

use super::objects::{Attempt, Condition, Failure, Object, Objects, Page, Query};
use super::{Address, Meter, diagnosis, keys};
use crate::text;

const SIGNATURE_LIFETIME: Duration = Duration::from_secs(15 * 60);
const CONNECT_TIME: Duration = Duration::from_secs(10);
const KNOCK_TIME: Duration = Duration::from_secs(1);
/// A request may be silent for this share of the disk's time-out, which leaves time for others.
const SILENCE_SHARE: u32 = 3;
const IDLE_CONNECTIONS: usize = 32;
const BUFFER_BYTES: usize = 128 << 10;
const MAX_ERROR_BYTES: usize = 16 << 10;
const MAX_XML_BYTES: usize = 8 << 20;

type Reply = Response<Body>;

pub(crate) struct Client {
    address: Address,
    timeout: Duration,
    meter: Arc<Meter>,
    /// Made by the first request, since that reads files.
    session: OnceLock<Result<(Agent, rusty_s3::Bucket), String>>,
    keys: Mutex<Option<Arc<Credentials>>>,
}

fn trusted(found: rustls_native_certs::CertificateResult) -> Option<RootCerts> {
    let certificates = found.certs.iter();
    (!found.certs.is_empty()).then(|| {
        certificates
            .map(|it| Certificate::from_der(it).to_owned())
            .into()
    })
}

fn authorities(address: &Address) -> Result<RootCerts, String> {
    static OF_SYSTEM: LazyLock<Option<RootCerts>> =
        LazyLock::new(|| trusted(rustls_native_certs::load_native_certs()));
    match &address.authority {
        Some(path) => trusted(rustls_native_certs::load_certs_from_paths(Some(path), None))
            .ok_or_else(|| {
                let path = text::path(path);
                format!("no certificate can be read from {path}; give a PEM file with ca=")
            }),
        None if address.server().scheme() == "http" => Ok(RootCerts::new_with_certs(&[])),
        None => OF_SYSTEM.clone().ok_or_else(|| {
            "this machine trusts no certificate; install ca-certificates, or give a file with ca="
                .to_owned()
        }),
    }
}

fn header<'a>(reply: &'a Reply, name: &str) -> Option<&'a str> {
    reply.headers().get(name)?.to_str().ok()
}

fn time_in(reply: &Reply, name: &str) -> Option<SystemTime> {
    httpdate::parse_http_date(header(reply, name)?).ok()
}

fn tag_of(reply: &Reply) -> Option<String> {
    header(reply, "etag").map(|tag| tag.trim_start_matches("W/").trim_matches('"').to_owned())
}

fn misspoken(what: &str) -> Failure {
    Failure::Refused(io::Error::other(format!(
        "the server sends {what}; check that endpoint= is an S3 store's"
    )))
}

impl Client {
    pub(crate) fn new(address: Address, timeout: Duration, meter: Arc<Meter>) -> Client {
        Client {
            address,
            timeout,
            meter,
            session: OnceLock::new(),
            keys: Mutex::default(),
        }
    }

    fn start_session(&self) -> Result<(Agent, rusty_s3::Bucket), String> {
        let address = &self.address;
        #[expect(
            deprecated,
            reason = "the other provider is a second, and far larger, C library"
        )]
        let provider = rustls::crypto::ring::default_provider();
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(provider.into())
            .root_certs(authorities(address)?);
        let silence = (self.timeout / SILENCE_SHARE).max(Duration::from_secs(1));
        let agent = Agent::config_builder()
            .tls_config(tls.build())
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .user_agent(concat!("regenfs/", env!("CARGO_PKG_VERSION")))
            .timeout_resolve(Some(silence.min(CONNECT_TIME)))
            .timeout_connect(Some(silence.min(CONNECT_TIME)))
            .timeout_recv_response(Some(self.timeout))
            .timeout_per_read(Some(silence))
            .timeout_per_write(Some(silence))
            .max_idle_connections(IDLE_CONNECTIONS)
            .max_idle_connections_per_host(IDLE_CONNECTIONS)
            .input_buffer_size(BUFFER_BYTES)
            .output_buffer_size(BUFFER_BYTES);
        // Amazon's certificate covers no name with a further dot.
        let style = match address.endpoint.is_none() && !address.bucket.contains('.') {
            true => UrlStyle::VirtualHost,
            false => UrlStyle::Path,
        };
        let (name, region) = (address.bucket.clone(), address.region.clone());
        let bucket = rusty_s3::Bucket::new(address.server(), style, name, region)
            .map_err(|error| format!("its address makes no URL: {error}"))?;
        Ok((agent.build().new_agent(), bucket))
    }

    fn session(&self) -> Attempt<&(Agent, rusty_s3::Bucket)> {
        let session = self.session.get_or_init(|| self.start_session());
        session
            .as_ref()
            .map_err(|why| Failure::Refused(io::Error::other(why.clone())))
    }

    fn signer(&self) -> Attempt<(&rusty_s3::Bucket, Arc<Credentials>)> {
        let mut known = self.keys.lock();
        let keys = match known.take() {
            Some(keys) => keys,
            None => {
                Arc::new(keys::load(self.address.profile.as_deref()).map_err(Failure::Refused)?)
            }
        };
        Ok((&self.session()?.1, known.insert(keys).clone()))
    }

    /// Whether other keys have taken the place of those that were refused, as temporary ones do.
    fn reload_keys(&self, refused: &Credentials) -> bool {
        let loaded = keys::load(self.address.profile.as_deref()).ok();
        let new = loaded.filter(|keys| keys != refused);
        new.map(|keys| *self.keys.lock() = Some(keys.into()))
            .is_some()
    }

    fn key(&self, name: &str) -> String {
        format!("{}{name}", self.address.prefix)
    }

    /// Returns a reply of success, or one that says that the range lies behind the end.
    fn send<'a, A: S3Action<'a>>(
        &self,
        keys: &Credentials,
        mut action: A,
        headers: &[(&'static str, String)],
        body: Option<&[u8]>,
    ) -> Attempt<Reply> {
        let mut request = Request::builder().method(A::METHOD.to_str());
        for (name, value) in headers {
            action.headers_mut().insert(*name, value.clone());
            request = request.header(*name, value);
        }
        let request = request.uri(action.sign(SIGNATURE_LIFETIME).as_str());
        let (agent, mut sent) = (
            &self.session()?.0,
            self.meter.sending(body.unwrap_or_default(), self.timeout),
        );
        let reply = match body {
            Some(body) => (request.header("content-length", body.len()))
                .body(SendBody::from_reader(&mut sent))
                .map(|request| agent.run(request)),
            None => request.body(()).map(|request| agent.run(request)),
        };
        let reply = reply.map_err(|_| misspoken("a tag that is no header"))?;
        let reply = reply.map_err(|error| diagnosis::of_transport(&self.address, error));
        if !matches!(reply, Err(Failure::Unreachable(_))) {
            self.meter.count_request();
        }
        let mut reply = reply?;
        let status = reply.status().as_u16();
        if matches!(status, 200..=299 | 416) {
            return Ok(reply);
        }
        let body = self.text(&mut reply, MAX_ERROR_BYTES)?;
        match diagnosis::of_reply(&self.address, status, &body, time_in(&reply, "date")) {
            Failure::Refused(why) if matches!(status, 400..=403) && self.reload_keys(keys) => {
                Err(Failure::Passing(why.to_string()))
            }
            failure => Err(failure),
        }
    }

    fn broken(&self, error: io::Error) -> Failure {
        diagnosis::of_transport(&self.address, error.into())
    }

    /// A connection is used again only after a reply was read to its end.
    fn body(&self, reply: &mut Reply, limit: usize) -> Attempt<Vec<u8>> {
        let (mut bytes, body) = (Vec::new(), reply.body_mut().as_reader());
        let mut body = self
            .meter
            .fetching(body, self.timeout)
            .take(limit as u64 + 1);
        body.read_to_end(&mut bytes).map_err(|it| self.broken(it))?;
        Ok(bytes)
    }

    fn text(&self, reply: &mut Reply, limit: usize) -> Attempt<String> {
        Ok(String::from_utf8_lossy(&self.body(reply, limit)?).into_owned())
    }
}

impl Objects for Client {
    fn get(&self, name: &str, limit: usize) -> Attempt<Object> {
        let ((bucket, keys), key) = (self.signer()?, self.key(name));
        let mut reply = self.send(&keys, bucket.get_object(Some(&keys), &key), &[], None)?;
        let bytes = self.body(&mut reply, limit)?;
        if bytes.len() > limit {
            return Err(Failure::Refused(crate::disk::too_large(name)));
        }
        let times = time_in(&reply, "date").zip(time_in(&reply, "last-modified"));
        Ok(Object {
            bytes,
            tag: tag_of(&reply),
            age: times.map(|(now, then)| now.duration_since(then).unwrap_or_default()),
        })
    }

    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> Attempt<usize> {
        let ((bucket, keys), key) = (self.signer()?, self.key(name));
        let last = offset + into.len().max(1) as u64 - 1;
        let range = [("range", format!("bytes={offset}-{last}"))];
        let mut reply = self.send(&keys, bucket.get_object(Some(&keys), &key), &range, None)?;
        let skipped = match reply.status().as_u16() {
            416 => return Ok(0),
            206 => 0,
            // The whole object.
            _ => offset,
        };
        let mut body = self
            .meter
            .fetching(reply.body_mut().as_reader(), self.timeout);
        let mut fill = || -> io::Result<usize> {
            io::copy(&mut (&mut body).take(skipped), &mut io::sink())?;
            let mut filled = 0;
            while filled < into.len() {
                match body.read(&mut into[filled..])? {
                    0 => return Ok(filled),
                    length => filled += length,
                }
            }
            // Meeting the end frees the connection.
            body.read(&mut [0]).map(|_| filled)
        };
        fill().map_err(|error| self.broken(error))
    }

    fn put(&self, name: &str, bytes: &[u8], condition: Condition) -> Attempt<Option<String>> {
        let ((bucket, keys), key) = (self.signer()?, self.key(name));
        let condition = match condition {
            Condition::Always => None,
            Condition::IfAbsent => Some(("if-none-match", "*".to_owned())),
            Condition::IfTagged(tag) => Some(("if-match", tag.to_owned())),
        };
        let action = bucket.put_object(Some(&keys), &key);
        let mut reply = self.send(&keys, action, condition.as_slice(), Some(bytes))?;
        self.body(&mut reply, MAX_ERROR_BYTES)?;
        Ok(tag_of(&reply))
    }

    fn delete(&self, names: &[String]) -> Attempt<()> {
        let (bucket, keys) = self.signer()?;
        let identify = |name: &String| ObjectIdentifier::new(self.key(name));
        let objects: Vec<ObjectIdentifier> = names.iter().map(identify).collect();
        let mut action = bucket.delete_objects(Some(&keys), objects.iter());
        action.set_quiet(true);
        let (body, digest) = action.clone().body_with_md5();
        let mut reply = self.send(
            &keys,
            action,
            &[("content-md5", digest)],
            Some(body.as_bytes()),
        )?;
        let outcome = DeleteObjectsResponse::parse(&self.text(&mut reply, MAX_XML_BYTES)?);
        let errors = outcome
            .map_err(|_| misspoken("no result of a deletion"))?
            .errors;
        match errors.iter().find(|error| error.code != "NoSuchKey") {
            Some(error) => Err(Failure::Internal(format!(
                "the store does not delete ({})",
                text::plain(error.code.as_bytes())
            ))),
            None => Ok(()),
        }
    }

    fn list(&self, query: &Query) -> Attempt<Page> {
        let (bucket, keys) = self.signer()?;
        let mut action = bucket.list_objects_v2(Some(&keys));
        action.with_prefix(self.key(&query.prefix));
        if query.is_shallow {
            action.with_delimiter("/");
        }
        match (&query.token, &query.after) {
            (Some(token), _) => action.with_continuation_token(token),
            (None, Some(after)) => action.with_start_after(self.key(after)),
            (None, None) => {}
        }
        query.most.inspect(|most| action.with_max_keys(*most));
        let mut reply = match self.send(&keys, action, &[], None) {
            Err(Failure::Absent) => Err(misspoken(
                "no listing, as when its URL has the bucket in it",
            )),
            sent => sent,
        }?;
        let xml = self.text(&mut reply, MAX_XML_BYTES)?;
        let page = ListObjectsV2::parse_response(&xml).map_err(|_| misspoken("no listing"))?;
        let objects = page.contents.into_iter();
        let objects = objects.map(|it| (it.key, it.size.unwrap_or(0)));
        let folders = page.common_prefixes.into_iter().map(|it| (it.prefix, 0));
        let own = |(key, size): (String, u64)| {
            Some((key.strip_prefix(&self.address.prefix)?.to_owned(), size))
        };
        Ok(Page {
            entries: objects.chain(folders).filter_map(own).collect(),
            token: page.next_continuation_token,
        })
    }

    fn knock(&self) -> Attempt<()> {
        let sockets = self
            .address
            .server()
            .socket_addrs(|| None)
            .unwrap_or_default();
        let is_refused = |socket| {
            TcpStream::connect_timeout(socket, KNOCK_TIME)
                .is_err_and(|it| it.kind() == ErrorKind::ConnectionRefused)
        };
        match !sockets.is_empty() && sockets.iter().all(is_refused) {
            true => Err(self.broken(ErrorKind::ConnectionRefused.into())),
            false => Ok(()),
        }
    }
}
