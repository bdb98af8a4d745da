//! The requests that a store takes. Each is one attempt, and one that fails may have had its effect.

use std::io::{self, ErrorKind};
use std::time::Duration;

pub(crate) type Attempt<T> = Result<T, Failure>;

#[derive(Debug)]
pub(crate) enum Failure {
    /// No connection can be made.
    Unreachable(String),
    /// Throttling, a reset, or silence.
    Passing(String),
    /// The store's own error, which may be about this one object.
    Internal(String),
    Absent,
    /// The write's condition does not hold.
    Conflict,
    /// The store does not know this kind of request.
    Unsupported(String),
    /// Asking again would not help.
    Refused(io::Error),
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> io::Error {
        match failure {
            Failure::Unreachable(why) => io::Error::new(ErrorKind::NotConnected, why),
            Failure::Passing(why) => io::Error::new(ErrorKind::TimedOut, why),
            Failure::Internal(why) | Failure::Unsupported(why) => io::Error::other(why),
            Failure::Absent => ErrorKind::NotFound.into(),
            Failure::Conflict => io::Error::other("the store refuses every conditional write"),
            Failure::Refused(error) => error,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Condition<'a> {
    Always,
    IfAbsent,
    IfTagged(&'a str),
}

pub(crate) struct Object {
    pub bytes: Vec<u8>,
    /// Without its quotes.
    pub tag: Option<String>,
    /// By the store's own clock.
    pub age: Option<Duration>,
}

#[derive(Clone, Default)]
pub(crate) struct Query {
    pub prefix: String,
    /// Names that have a further slash are cut off there.
    pub is_shallow: bool,
    pub after: Option<String>,
    pub token: Option<String>,
    pub most: Option<usize>,
}

/// It may be short, or empty, though more follows.
pub(crate) struct Page {
    /// Whole names, in order, with their sizes. Folders follow, and end in a slash.
    pub entries: Vec<(String, u64)>,
    pub token: Option<String>,
}

/// Names start behind the disk's prefix.
pub(crate) trait Objects: Send + Sync {
    fn get(&self, name: &str, limit: usize) -> Attempt<Object>;

    /// Returns less only at the object's end.
    fn read(&self, name: &str, offset: u64, into: &mut [u8]) -> Attempt<usize>;

    /// Returns the object's new tag.
    fn put(&self, name: &str, bytes: &[u8], condition: Condition) -> Attempt<Option<String>>;

    /// At most 1000 at a time.
    fn delete(&self, names: &[String]) -> Attempt<()>;

    fn list(&self, query: &Query) -> Attempt<Page>;

    /// Fails if the server is known to be down. It connects and asks nothing, so it is free.
    fn knock(&self) -> Attempt<()>;
}
