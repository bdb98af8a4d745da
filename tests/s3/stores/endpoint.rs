//! Addresses of disks, and a look at their objects through curl.

use std::fmt;
use std::path::Path;
use std::process::{Command, Output};

use super::{BUCKET, KEY_ID, SECRET};
use crate::harness::{printed, wait_until};

/// The port on loopback of a server or a proxy.
#[derive(Clone, Copy)]
pub struct Endpoint(pub u16);

#[derive(Debug, PartialEq)]
pub struct Object {
    pub key: String,
    pub bytes: u64,
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "http://127.0.0.1:{}", self.0)
    }
}

impl Endpoint {
    pub fn disk(self, prefix: &str) -> String {
        format!("s3://{BUCKET}/{prefix}?size=10G&endpoint={self}")
    }

    /// At the prefixes `NAME/0`, `NAME/1`...
    pub fn disks(self, name: &str, count: usize) -> Vec<String> {
        (0..count)
            .map(|disk| self.disk(&format!("{name}/{disk}")))
            .collect()
    }

    /// curl signs a query as it stands, so that must be sorted and encoded. `@` before `body` makes it a path.
    fn curl(self, method: &str, target: &str, body: &str) -> Output {
        Command::new("curl")
            .args(["-q", "-sS", "--fail-with-body", "--noproxy", "*"])
            .args(["--max-time", "60", "--aws-sigv4", "aws:amz:us-east-1:s3"])
            .args(["--user", &format!("{KEY_ID}:{SECRET}"), "-X", method])
            .args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"])
            .args(["-H", "Content-Type: text/plain", "--data-binary", body])
            .arg(format!("{self}/{BUCKET}{target}"))
            .output()
            .unwrap()
    }

    /// With no body. `target` is what follows the bucket in the URL.
    #[track_caller]
    pub fn request(self, method: &str, target: &str) -> String {
        let output = self.curl(method, target, "");
        assert!(output.status.success(), "{target}: {}", printed(&output));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Returns once the bucket is there and takes objects. `meanwhile` may give up by a panic.
    pub fn make_bucket(self, mut meanwhile: impl FnMut()) {
        wait_until("the server takes an object", || {
            meanwhile();
            std::net::TcpStream::connect(("127.0.0.1", self.0)).is_ok() && {
                self.curl("PUT", "", "");
                self.curl("PUT", "/ready", "yes").status.success()
            }
        });
    }

    /// In the order of their keys.
    pub fn objects(self, prefix: &str) -> Vec<Object> {
        let inside = |text: &str, tag: &str| {
            let (_, rest) = text.split_once(&format!("<{tag}>")).unwrap();
            rest.split('<').next().unwrap().to_owned()
        };
        let mut objects: Vec<Object> = Vec::new();
        loop {
            let marker = objects.last().map_or("", |last| &last.key);
            let query = format!("?marker={marker}&prefix={prefix}");
            let page = self.request("GET", &query.replace('/', "%2F"));
            objects.extend(page.split("<Contents>").skip(1).map(|entry| Object {
                key: inside(entry, "Key"),
                bytes: inside(entry, "Size").parse().unwrap(),
            }));
            if inside(&page, "IsTruncated") == "false" {
                return objects;
            }
        }
    }

    /// But for the ballast, which never changes.
    pub fn bytes(self, prefix: &str) -> u64 {
        let objects = self.objects(prefix).into_iter();
        objects
            .filter(|it| !it.key.ends_with("/ballast"))
            .map(|it| it.bytes)
            .sum()
    }

    pub fn get(self, key: &str) -> Vec<u8> {
        let output = self.curl("GET", &format!("/{key}"), "");
        assert!(output.status.success(), "{key}: {}", printed(&output));
        output.stdout
    }

    pub fn upload(self, key: &str, file: &Path) {
        let output = self.curl("PUT", &format!("/{key}"), &format!("@{}", file.display()));
        assert!(output.status.success(), "{key}: {}", printed(&output));
    }

    pub fn delete(self, key: &str) {
        self.request("DELETE", &format!("/{key}"));
    }
}
