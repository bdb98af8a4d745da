//! Says why a request has failed. It never quotes a reply, which may repeat the keys.

use std::io::{self, ErrorKind};
use std::time::{Duration, SystemTime};

use super::Address;
use super::objects::Failure;

/// No store minds a smaller difference between its clock and ours.
const HARMLESS_SKEW: Duration = Duration::from_secs(5 * 60);

fn refused(kind: ErrorKind, why: String) -> Failure {
    Failure::Refused(io::Error::new(kind, why))
}

/// The word in an element of an error's body.
fn word_in<'a>(body: &'a str, element: &str) -> Option<&'a str> {
    let (_, rest) = body.split_once(&format!("<{element}>"))?;
    let is_word = |it: &&str| {
        it.len() < 64
            && it
                .bytes()
                .all(|it| it.is_ascii_alphanumeric() || it == b'-')
    };
    rest.split('<').next().filter(is_word)
}

/// `date` is the time by the store's clock.
pub(super) fn of_reply(
    address: &Address,
    status: u16,
    body: &str,
    date: Option<SystemTime>,
) -> Failure {
    let code = word_in(body, "Code").unwrap_or_default();
    let answer = format!("{status} {code}").trim_end().to_owned();
    let skew = date.map_or(Duration::ZERO, |date| {
        date.elapsed().unwrap_or_else(|it| it.duration())
    });
    let denied = |why: String| refused(ErrorKind::PermissionDenied, why);
    match (status, code) {
        (404, "NoSuchKey") => Failure::Absent,
        (412, _) => Failure::Conflict,
        (_, "NoSuchBucket") => denied(format!(
            "the store has no bucket \"{}\"; make it there, or correct the address",
            address.bucket
        )),
        (501, _) | (_, "NotImplemented") => {
            Failure::Unsupported(format!("the store cannot do this ({answer})"))
        }
        (507, _) | (_, "QuotaExceeded") => refused(
            ErrorKind::StorageFull,
            format!(
                "the store is full ({answer}); raise its quota, or delete files and lower size="
            ),
        ),
        (500, _) => Failure::Internal(format!("the store has an error of its own ({answer})")),
        (408 | 409 | 429 | 502.., _) | (_, "RequestTimeout" | "SlowDown" | "IncompleteBody") => {
            Failure::Passing(format!("the store is busy or out of order ({answer})"))
        }
        (400..=403, _) if skew > HARMLESS_SKEW || code == "RequestTimeTooSkewed" => {
            denied(format!(
                "this machine's clock and the store's differ by {}; set the one that is wrong",
                humantime::format_duration(Duration::from_secs(skew.as_secs()))
            ))
        }
        (300..=399, _) | (_, "AuthorizationQueryParametersError") => denied(format!(
            "the bucket is in another region or at another endpoint ({answer}); correct region={}",
            word_in(body, "Region").unwrap_or(" or endpoint=")
        )),
        (401 | 403, _) | (_, "ExpiredToken" | "InvalidToken") => denied(format!(
            "the store refuses the keys ({answer}); check {}, and what they may do in the bucket",
            address.profile.as_ref().map_or(
                "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the default profile".to_owned(),
                |name| format!("the profile \"{name}\"")
            )
        )),
        _ => Failure::Unsupported(format!(
            "the server answers {answer}; check that endpoint= is an S3 store's"
        )),
    }
}

pub(super) fn of_transport(address: &Address, error: ureq::Error) -> Failure {
    let server = address.server().origin().ascii_serialization();
    let unreachable = |why: &dyn std::fmt::Display| {
        Failure::Unreachable(format!("{server} cannot be reached: {why}"))
    };
    let tls = match &error {
        ureq::Error::Rustls(error) => Some(error),
        ureq::Error::Io(error) => error.get_ref().and_then(|it| it.downcast_ref()),
        _ => None,
    };
    match (tls, &error) {
        (Some(rustls::Error::InvalidCertificate(why)), _) => refused(
            ErrorKind::PermissionDenied,
            format!(
                "the certificate of {server} is not trusted ({why}); for a private authority, give its file with ca="
            ),
        ),
        (Some(why), _) => Failure::Unreachable(format!(
            "TLS with {server} fails ({why}); check the endpoint's scheme and port"
        )),
        (_, ureq::Error::HostNotFound) => unreachable(&"its name is unknown"),
        (_, ureq::Error::Timeout(ureq::Timeout::Resolve | ureq::Timeout::Connect)) => {
            unreachable(&"it does not answer")
        }
        (_, ureq::Error::Timeout(_)) => Failure::Passing(format!("{server} does not answer")),
        (_, ureq::Error::Io(error)) => match error.kind() {
            ErrorKind::ConnectionRefused
            | ErrorKind::HostUnreachable
            | ErrorKind::NetworkUnreachable
            | ErrorKind::NetworkDown => unreachable(error),
            _ if error.to_string().contains("failed to lookup") => {
                unreachable(&"its name is unknown")
            }
            _ => Failure::Passing(format!("the connection to {server} breaks: {error}")),
        },
        // Their texts may hold the signed URL.
        _ => Failure::Passing(format!("{server} does not answer in HTTP")),
    }
}
