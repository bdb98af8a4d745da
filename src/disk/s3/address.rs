//! `s3://BUCKET/PREFIX?size=10T&endpoint=URL`, which stands wherever a disk's directory may.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use url::Url;

use crate::text;

const SCHEME: &str = "s3://";
const PARAMETERS: [&str; 6] = ["size", "endpoint", "region", "profile", "egress", "ca"];
/// A key has at most 1024 bytes, and our own names take some.
const MAX_PREFIX_BYTES: usize = 900;
/// Less is all taken by the margins.
const SIZES: std::ops::RangeInclusive<u64> = 64 << 20..=1 << 52;
const NO_KEYS: &str = "keys never go into an address; put them in ~/.aws/credentials, and name the profile with profile=";

/// Of reading one GB, in millionths of any one currency.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Price(u64);

impl Price {
    pub(crate) fn parse(number: &str) -> Result<Price, String> {
        match number.parse::<f64>() {
            Ok(price) if (0.0..=1e9).contains(&price) => Ok(Price(
                ((price * 1e6).round() as u64).max((price > 0.0).into()),
            )),
            _ => Err("egress is the price of reading one GB, as a number such as 0.09".to_owned()),
        }
    }

    pub(crate) fn is_free(self) -> bool {
        self.0 == 0
    }

    pub(crate) fn per_gigabyte(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub(crate) fn of(self, bytes: u64) -> f64 {
        self.per_gigabyte() * bytes as f64 / 1e9
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Address {
    pub bucket: String,
    /// Empty, or ending in a slash.
    pub prefix: String,
    /// `None` for Amazon's own.
    pub endpoint: Option<Url>,
    pub region: String,
    pub profile: Option<String>,
    pub size_bytes: Option<u64>,
    pub egress: Option<Price>,
    /// A file of the certificates to trust, in place of the system's.
    pub authority: Option<PathBuf>,
}

fn is_made_of(word: &str, signs: &str) -> bool {
    !word.is_empty()
        && word
            .chars()
            .all(|it| it.is_ascii_alphanumeric() || signs.contains(it))
}

impl Address {
    /// Whether a word is meant for one, rightly spelled or not.
    pub(crate) fn is_meant(path: &Path) -> bool {
        let start = path.as_os_str().as_encoded_bytes().get(..SCHEME.len() - 1);
        start.is_some_and(|it| it.eq_ignore_ascii_case(b"s3:/"))
    }

    /// `None` for a directory.
    pub(crate) fn of(path: &Path) -> Option<Address> {
        Address::parse(path.to_str()?).ok()
    }

    /// No error repeats a part of it, since that could be a secret.
    pub(crate) fn parse(address: &str) -> Result<Address, String> {
        let rest = address
            .strip_prefix(SCHEME)
            .ok_or(format!("it must start with {SCHEME}"))?;
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        if place.contains('@') {
            return Err(NO_KEYS.to_owned());
        } else if !is_made_of(bucket, "._-") || bucket.starts_with('.') {
            return Err(
                "a bucket's name has only letters, digits and . _ -; a server goes into endpoint="
                    .to_owned(),
            );
        }
        let prefix = prefix.strip_suffix('/').unwrap_or(prefix);
        let is_plain = |part: &str| is_made_of(part, "._-") && part != "." && part != "..";
        if prefix.len() > MAX_PREFIX_BYTES
            || !(prefix.is_empty() || prefix.split('/').all(is_plain))
        {
            return Err(format!(
                "a prefix is at most {MAX_PREFIX_BYTES} letters, digits and . _ -, with single slashes between its parts; \
                 a ? comes before size="
            ));
        }
        let mut address = Address {
            bucket: bucket.to_owned(),
            prefix: prefix
                .split_terminator('/')
                .flat_map(|it| [it, "/"])
                .collect(),
            endpoint: None,
            region: "us-east-1".to_owned(),
            profile: None,
            size_bytes: None,
            egress: None,
            authority: None,
        };
        let mut seen: Vec<&str> = Vec::new();
        for parameter in query.split_terminator('&') {
            let (key, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            if seen.contains(&key) {
                return Err(format!("{key}= is given twice"));
            }
            address.set(key, value)?;
            seen.push(key);
        }
        if address.authority.is_some() && address.server().scheme() != "https" {
            return Err("ca= needs an endpoint that starts with https://".to_owned());
        }
        Ok(address)
    }

    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        match key {
            "size" => {
                let size = text::parse_size(value).ok().filter(|it| SIZES.contains(it));
                self.size_bytes = Some(size.ok_or("size= must be from 64M to 4P, as in size=10T")?);
            }
            "endpoint" => self.endpoint = Some(parse_endpoint(value)?),
            "region" if is_made_of(value, "_-") => value.clone_into(&mut self.region),
            "profile" if is_made_of(value, "._-+@") => self.profile = Some(value.to_owned()),
            "region" | "profile" => return Err(format!("{key}= must be a plain name")),
            "egress" => self.egress = Some(Price::parse(value)?),
            "ca" if value.starts_with('/') => self.authority = Some(value.into()),
            "ca" => return Err("ca= must be the full path of a PEM file".to_owned()),
            _ => {
                return Err(format!(
                    "it has a parameter that is none of {}; {NO_KEYS}",
                    PARAMETERS.join(", ")
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn server(&self) -> Url {
        self.endpoint.clone().unwrap_or_else(|| {
            Url::parse(&format!("https://s3.{}.amazonaws.com", self.region))
                .expect("a region is a plain name")
        })
    }

    /// The same for all addresses of one disk. That of a prefix inside it starts with this.
    pub(crate) fn place(&self) -> String {
        let server = self.server();
        let server = server.as_str().trim_end_matches('/');
        format!("{server}/{}/{}", self.bucket, self.prefix)
    }

    /// Without its parameters.
    pub(crate) fn short(&self) -> String {
        let whole = format!("{SCHEME}{}/{}", self.bucket, self.prefix);
        whole.trim_end_matches('/').to_owned()
    }

    /// Whether this picks out a disk, for which its bucket and prefix are enough.
    pub(crate) fn names(&self, disk: &Address) -> bool {
        (&self.bucket, &self.prefix) == (&disk.bucket, &disk.prefix)
            && (self.endpoint.is_none() || self.endpoint == disk.endpoint)
    }
}

fn parse_endpoint(value: &str) -> Result<Url, String> {
    if value.contains('@') {
        return Err(NO_KEYS.to_owned());
    }
    let url = is_made_of(value, ":/._-[]").then(|| Url::parse(value).ok());
    let is_http = |url: &Url| matches!(url.scheme(), "http" | "https");
    url.flatten().filter(is_http).ok_or_else(|| {
        "endpoint= must be a URL such as https://s3.example.com or http://10.0.0.5:7480".to_owned()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::fuzz;

    const FULL: &str = "s3://tank/a/b/?size=10T&endpoint=https://rgw:7480&region=eu-1&profile=p&egress=0.09&ca=/ca.pem";

    #[test]
    fn an_address_has_what_was_given_and_defaults_for_the_rest() {
        let (full, bare) = (
            Address::parse(FULL).unwrap(),
            Address::parse("s3://tank").unwrap(),
        );
        assert_eq!((&*full.prefix, full.size_bytes), ("a/b/", Some(10 << 40)));
        assert_eq!(full.egress.unwrap().of(2_000_000_000), 0.18);
        assert_eq!(full.server().as_str(), "https://rgw:7480/");
        assert_eq!(
            bare.server().as_str(),
            "https://s3.us-east-1.amazonaws.com/"
        );
        assert_eq!(full.place(), "https://rgw:7480/tank/a/b/");
        assert!(Address::parse("s3://tank/a/b").unwrap().names(&full));
    }

    #[test]
    fn no_refusal_repeats_a_secret() {
        for address in [
            "s3://key:hunter2@tank/a",
            "s3://key:hun/ter2@tank/a",
            "s3://tank/a?secret=hunter2",
            "s3://tank/a?hunter2&hunter2",
            "s3://tank/a?endpoint=http://key:hunter2@rgw",
            "s3://tank/a?endpoint=http://rgw?hunter2",
            "s3://tank/a?size=hunter2",
        ] {
            assert!(!Address::parse(address).unwrap_err().contains("ter2"));
        }
    }

    #[test]
    fn mutated_addresses_are_parsed_or_refused() {
        let parse = |bytes: Vec<u8>| Address::parse(&String::from_utf8_lossy(&bytes));
        fuzz::assert_mixed(fuzz::mutations(FULL.as_bytes()).map(|it| parse(it).is_ok()));
    }
}
