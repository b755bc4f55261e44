//! The one error type, and the exit code each kind of fault maps to.

use std::fmt::{self, Display};
use std::path::Path;

/// What went wrong, as far as a scheduler needs to know.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
#[non_exhaustive]
pub enum ErrorKind {
    /// Wrong usage or a wrong pipeline.
    Usage,
    /// Bad or unreadable data.
    Data,
    /// A model could not be estimated.
    Model,
    /// A check the user asked for failed.
    Check,
    /// Anything else, such as a full disk.
    System,
}

impl ErrorKind {
    /// The process exit code for this kind of fault.
    pub fn exit_code(self) -> u8 {
        match self {
            Self::System => 1,
            Self::Usage => 2,
            Self::Data => 3,
            Self::Model => 4,
            Self::Check => 5,
        }
    }
}

/// A fault with a message that names its place and its mend.
#[derive(Clone, Debug)]
#[cfg_attr(feature = "cluster", derive(serde::Serialize, serde::Deserialize))]
pub struct Error {
    kind: ErrorKind,
    message: String,
}

/// The result of anything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    pub(crate) fn io(action: &str, path: &Path, cause: impl Display) -> Self {
        Self::new(ErrorKind::System, format!("cannot {action} {}: {cause}", path.display()))
    }

    pub(crate) fn unreadable(path: &Path, cause: impl Display) -> Self {
        let path = path.display();
        Self::new(
            ErrorKind::Data,
            format!("cannot read {path}: {cause}. Replace the file or leave it out of `data.path`"),
        )
    }

    /// Prefixes the message with where the fault arose.
    pub(crate) fn within(self, place: impl Display) -> Self {
        Self { kind: self.kind, message: format!("{place}: {}", self.message) }
    }

    /// The kind of fault.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

impl Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Builds an [`Error`] of the given kind from a format string.
macro_rules! fault {
    ($kind:ident, $($message:tt)*) => {
        $crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)*))
    };
}

/// Returns early with [`fault!`].
macro_rules! bail {
    ($($fault:tt)*) => { return Err($crate::error::fault!($($fault)*)) };
}

pub(crate) use {bail, fault};

/// A closing hint for an unknown name: the nearest known one, or the first few if none is near.
pub(crate) fn suggest<S: AsRef<str>>(unknown: &str, known: impl IntoIterator<Item = S>) -> String {
    const LISTED: usize = 16;
    let known: Vec<S> = known.into_iter().collect();
    let wanted: String = unknown.to_lowercase().chars().take(200).collect();
    let distance = |name: &&S| strsim::damerau_levenshtein(&wanted, &name.as_ref().to_lowercase());
    let length = wanted.chars().count();
    match known.iter().min_by_key(distance) {
        Some(nearest) if distance(&nearest) <= length.div_ceil(3).min(length.saturating_sub(1)) => {
            format!("did you mean `{}`?", nearest.as_ref())
        }
        Some(_) => {
            let more = if known.len() > LISTED { ", …" } else { "" };
            format!("choose from {}{more}", quoted(known.iter().take(LISTED)))
        }
        None => "there is none to choose from".to_owned(),
    }
}

/// Names in backticks, separated by commas.
pub(crate) fn quoted<S: AsRef<str>>(names: impl IntoIterator<Item = S>) -> String {
    names.into_iter().map(|name| format!("`{}`", name.as_ref())).collect::<Vec<_>>().join(", ")
}

/// Runs `work`, turning a panic into the error that `report` makes of its message.
pub(crate) fn contain<T>(work: impl FnOnce() -> Result<T>, report: impl FnOnce(&str) -> Error) -> Result<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(work)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Err(report(message.unwrap_or("unknown cause")))
    })
}

/// The error for a panic in our own code.
pub(crate) fn internal(cause: &str) -> Error {
    fault!(System, "internal error, please report it: {cause}")
}
