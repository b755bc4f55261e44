//! What the driver and the executors tell each other.

use std::collections::BTreeMap;

use indexmap::IndexMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::scratch::Scratch;
use crate::error::{Result, internal};
use crate::panel::census::Census;
use crate::panel::survey::Findings;
use crate::panel::terms::Failures;
use crate::pass::erased;
use crate::pass::runner::{Reach, Request};
use crate::shelf::{Shelf, Ticket};
use crate::source::Wanted;
use crate::source::errand::Errand;
use crate::spec::data::DataSpec;

/// Files of the scratch folder that the driver writes once, each before the first job that needs it. The recipe
/// lies in the run's folder, and the others in that of a grouping.
pub const RECIPE: &str = "recipe";
pub const REQUEST: &str = "request";
pub const SURVEY: &str = "survey";
pub const CATALOGUE: &str = "catalogue";
/// The folder for the pieces of saved files.
pub const SAVED: &str = "saved";

/// All that an executor needs to open the source as the driver did.
#[derive(Serialize, Deserialize)]
pub struct Recipe {
    pub data: DataSpec,
    pub derive: IndexMap<String, String>,
    /// Of the files' names, sizes and versions.
    pub stamp: u128,
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub scratch: Scratch,
    pub work: Work,
    /// A longer reply goes through the scratch folder.
    pub inline_bytes: usize,
}

/// What a task does with the keys that it is given.
#[derive(Clone, Serialize, Deserialize)]
pub enum Work {
    /// Replies to each key with the outcome of [`Source::attend`](crate::source::Source::attend).
    Errand(Errand),
    /// Replies to each stretch with [`Surveyed`].
    Survey,
    /// Writes shards that can be read in place, and replies once with [`Written`].
    Copy,
    /// Sends the rows of stretches on as pages, keyed by bucket, and then a [`Written`] that counts them.
    Deal,
    /// Sorts and writes the buckets that the shuffle brings, and replies once with [`Written`].
    Gather,
    /// Replies to each shard, or to [`EVERY_SHARD`], with [`Summed`]. The parcel holds a list of [`Order`]s.
    Sum(Parcel),
    /// Replies to each shard with its [`Encoded`](crate::output::saved::Encoded) pieces. The parcel holds the savings.
    Save(Parcel),
    /// Replies to each file with its [`InputFile`](crate::source::InputFile).
    Fingerprint,
}

/// The key of a reply that is about a whole task.
pub const WHOLE_TASK: u64 = u64::MAX;

/// The key that gives one task all the shards.
pub const EVERY_SHARD: usize = usize::MAX;

pub type Notices = Vec<(Wanted, String)>;

#[derive(Serialize, Deserialize)]
pub struct Surveyed {
    pub findings: Findings,
    pub notices: Notices,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Written {
    /// The sizes of each shard's files. A shard without rows has none.
    pub files: BTreeMap<usize, Vec<u64>>,
    pub census: Census,
    pub notices: Notices,
    /// The rows of each stretch that went into the shuffle, to be compared with what came out.
    pub dealt: BTreeMap<u64, u64>,
}

impl Written {
    /// A reply that comes twice, as it can after an executor is lost, counts once.
    pub fn merge(&mut self, other: Self) {
        self.files.extend(other.files);
        self.census.merge(other.census);
        self.notices.extend(other.notices);
        self.notices.sort();
        self.notices.dedup();
        self.dealt.extend(other.dealt);
    }
}

#[derive(Serialize, Deserialize)]
pub struct Summed {
    pub sums: Vec<Result<Bytes>>,
    pub failures: Failures,
}

/// A [`Request`] on its way.
#[derive(Serialize, Deserialize)]
pub struct Order {
    name: String,
    pass: Bytes,
    slots: Vec<usize>,
    reach: Reach,
    bytes: usize,
}

impl Order {
    pub fn of(Request { pass, slots, reach, bytes }: &Request) -> Result<Self> {
        let (name, pass) = (pass.name().to_owned(), Bytes(pass.encode()?));
        Ok(Self { name, pass, slots: slots.clone(), reach: *reach, bytes: *bytes })
    }

    pub fn into_request(self) -> Result<Request> {
        let Self { name, pass, slots, reach, bytes } = self;
        Ok(Request { pass: erased::decode(&name, &pass.0)?, slots, reach, bytes })
    }
}

/// An encoded value. Ballista's messages are limited in size, so a large one waits in the scratch folder.
#[derive(Clone, Serialize, Deserialize)]
pub enum Parcel {
    Inline(Bytes),
    Stored(Ticket),
}

impl Parcel {
    pub const FOLDER: &str = "parcels";

    pub fn pack(value: &impl Serialize, scratch: &Scratch, inline_bytes: usize) -> Result<Self> {
        let bytes = encode(value)?;
        if bytes.len() <= inline_bytes {
            return Ok(Self::Inline(Bytes(bytes)));
        }
        scratch.below(Self::FOLDER).put(bytes).map(Self::Stored)
    }

    pub fn unpack<T: DeserializeOwned>(&self, scratch: &Scratch) -> Result<T> {
        match self {
            Self::Inline(bytes) => decode(&bytes.0),
            Self::Stored(ticket) => decode(&scratch.below(Self::FOLDER).get_all(*ticket)?),
        }
    }
}

/// Bytes that are encoded in one piece, and not one by one.
#[derive(Clone)]
pub struct Bytes(pub Vec<u8>);

impl Serialize for Bytes {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Bytes {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(bytes.to_vec()))
    }
}

pub fn encode(value: &impl Serialize) -> Result<Vec<u8>> {
    postcard::to_stdvec(value).map_err(|cause| internal(&format!("a message cannot be encoded: {cause}")))
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|cause| internal(&format!("a message cannot be decoded: {cause}")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repeated_reply_counts_once() {
        let mut all = Written::default();
        for dealt in [(0, 70), (1, 30), (0, 70)] {
            all.merge(Written { dealt: [dealt].into(), ..Written::default() });
        }
        assert_eq!(all.dealt, [(0, 70), (1, 30)].into());
    }
}
