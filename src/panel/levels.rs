//! The distinct values of a column: gathered by the survey, sorted, and then looked up to give codes.

use std::hash::{BuildHasher, Hash};
use std::sync::{Arc, OnceLock};

use arrow::array::{Array, BinaryArray};
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use foldhash::fast::FixedState;
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use super::keys::Keys;
use crate::error::Result;
use crate::pass::Dictionary;

pub fn hash(key: impl Hash) -> u64 {
    FixedState::default().hash_one(key)
}

/// Sorts and removes repeats. Values that lie close together, as most codes and times do, need no comparisons.
pub fn sort_distinct(words: &mut Vec<u64>) {
    let (min, max) = words.iter().fold((u64::MAX, 0), |(min, max), word| (min.min(*word), max.max(*word)));
    if words.is_empty() || (max - min) / 8 > words.len() as u64 {
        words.sort_unstable();
        return words.dedup();
    }
    let mut seen = vec![false; (max - min) as usize + 1];
    words.drain(..).for_each(|word| seen[(word - min) as usize] = true);
    words.extend((min..=max).zip(seen).filter_map(|(word, seen)| seen.then_some(word)));
}

/// Byte strings, end to end.
#[derive(Default, Serialize, Deserialize)]
struct Texts {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Texts {
    fn get(&self, index: usize) -> &[u8] {
        &self.bytes[if index == 0 { 0 } else { self.ends[index - 1] }..self.ends[index]]
    }

    fn iter(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.ends.len()).map(|index| self.get(index))
    }

    fn push(&mut self, text: &[u8]) {
        self.bytes.extend_from_slice(text);
        self.ends.push(self.bytes.len());
    }

    fn size(&self) -> usize {
        self.bytes.len() + size_of_val(self.ends.as_slice())
    }
}

/// The values met so far. A column fills either the words or the texts.
#[derive(Default, Serialize, Deserialize)]
pub struct Distinct {
    words: Vec<u64>,
    /// How many words there were when repeats were last removed.
    settled: usize,
    texts: Texts,
    /// Only the side that is merged into needs it, and that side never travels.
    #[serde(skip)]
    index: HashTable<u32>,
}

impl Distinct {
    pub fn add(&mut self, keys: &Keys) {
        match keys {
            Keys::Words(words) => self.add_words(words),
            Keys::Bytes(bytes) => {
                let changes = (0..bytes.len()).filter(|&row| row == 0 || bytes.value(row) != bytes.value(row - 1));
                changes.for_each(|row| self.add_text(bytes.value(row)));
            }
        }
    }

    pub fn add_words(&mut self, words: &[u64]) {
        self.words.extend(words.chunk_by(|a, b| a == b).map(|run| run[0]));
        if self.words.len() > 2 * self.settled + (1 << 16) {
            self.settle();
        }
    }

    fn add_text(&mut self, text: &[u8]) {
        let texts = &mut self.texts;
        let is_same = |known: &u32| texts.get(*known as usize) == text;
        let entry = self.index.entry(hash(text), is_same, |known| hash(texts.get(*known as usize)));
        entry.or_insert_with(|| {
            texts.push(text);
            texts.ends.len() as u32 - 1
        });
    }

    pub fn settle(&mut self) {
        sort_distinct(&mut self.words);
        self.settled = self.words.len();
    }

    pub fn merge(&mut self, other: &Self) {
        self.add_words(&other.words);
        other.texts.iter().for_each(|text| self.add_text(text));
    }

    /// At least this many levels have been met.
    pub fn count(&self) -> usize {
        self.settled + self.texts.ends.len()
    }

    /// The most memory that these levels take while they are gathered and sorted.
    pub fn peak_bytes(&self) -> usize {
        3 * size_of::<u64>() * self.settled + 2 * self.texts.size() + 2 * size_of::<u32>() * self.texts.ends.len()
    }

    pub fn into_words(mut self) -> Vec<u64> {
        self.settle();
        self.words.shrink_to_fit();
        self.words
    }

    pub fn into_levels(self) -> Levels {
        if self.texts.ends.is_empty() {
            return Levels::of_words(self.into_words());
        }
        let Self { texts, index, .. } = self;
        drop(index);
        let mut order: Vec<u32> = (0..texts.ends.len() as u32).collect();
        order.sort_unstable_by_key(|&index| texts.get(index as usize));
        let mut sorted = Texts { bytes: Vec::with_capacity(texts.bytes.len()), ends: Vec::with_capacity(order.len()) };
        order.into_iter().for_each(|index| sorted.push(texts.get(index as usize)));
        Levels { sorted: Sorted::Texts(sorted), index: OnceLock::new() }
    }
}

#[derive(Serialize, Deserialize)]
enum Sorted {
    /// Consecutive values, which need no table.
    Run {
        first: u64,
        count: usize,
    },
    Words(Vec<u64>),
    Texts(Texts),
}

/// Distinct keys in ascending order. A key's position is its code.
#[derive(Serialize, Deserialize)]
pub struct Levels {
    sorted: Sorted,
    #[serde(skip)]
    index: OnceLock<HashTable<u32>>,
}

impl Levels {
    pub fn of_words(ascending: Vec<u64>) -> Self {
        let sorted = match *ascending.as_slice() {
            [first, .., last] if last - first >= ascending.len() as u64 => Sorted::Words(ascending),
            _ => Sorted::Run { first: ascending.first().copied().unwrap_or(0), count: ascending.len() },
        };
        Self { sorted, index: OnceLock::new() }
    }

    pub fn len(&self) -> usize {
        match &self.sorted {
            Sorted::Run { count, .. } => *count,
            Sorted::Words(words) => words.len(),
            Sorted::Texts(texts) => texts.ends.len(),
        }
    }

    pub fn bytes(&self) -> usize {
        let index = 2 * size_of::<u32>() * self.len();
        match &self.sorted {
            Sorted::Run { .. } => 0,
            Sorted::Words(words) => size_of_val(words.as_slice()) + index,
            Sorted::Texts(texts) => texts.size() + index,
        }
    }

    /// Nothing if the levels are text.
    pub fn word(&self, code: usize) -> Option<u64> {
        match self.keys(std::iter::once(code)) {
            Keys::Words(words) => words.first().copied(),
            Keys::Bytes(_) => None,
        }
    }

    pub fn keys(&self, codes: impl Iterator<Item = usize>) -> Keys {
        match &self.sorted {
            Sorted::Run { first, .. } => Keys::Words(codes.map(|code| first + code as u64).collect()),
            Sorted::Words(words) => Keys::Words(codes.map(|code| words[code]).collect()),
            Sorted::Texts(texts) => Keys::Bytes(BinaryArray::from_iter_values(codes.map(|code| texts.get(code)))),
        }
    }

    /// The code of each key, and NaN for the rows that are not `present`.
    pub fn codes(&self, keys: &Keys, present: Option<&NullBuffer>) -> Result<Vec<f64>> {
        let mut codes = match (&self.sorted, keys) {
            (Sorted::Run { first, count }, Keys::Words(words)) => {
                let code = |code: u64| if code < *count as u64 { code as i64 as f64 } else { f64::NAN };
                words.iter().map(|word| code(word.wrapping_sub(*first))).collect()
            }
            (Sorted::Words(levels), Keys::Words(words)) => self.look_up(words.iter().copied(), |code| levels[code]),
            (Sorted::Texts(levels), Keys::Bytes(bytes)) => {
                self.look_up((0..bytes.len()).map(|row| bytes.value(row)), |code| levels.get(code))
            }
            (_, Keys::Words(words)) => vec![f64::NAN; words.len()],
            (_, Keys::Bytes(bytes)) => vec![f64::NAN; bytes.len()],
        };
        if let Some(present) = present {
            (!present.inner()).set_indices().for_each(|row| codes[row] = f64::NAN);
        }
        let unknown = codes.iter().filter(|code| code.is_nan()).count() > present.map_or(0, NullBuffer::null_count);
        if unknown { Err(super::changed_while_reading()) } else { Ok(codes) }
    }

    fn look_up<K: Hash + Eq + Copy>(&self, keys: impl Iterator<Item = K>, level: impl Fn(usize) -> K) -> Vec<f64> {
        let index = self.index.get_or_init(|| {
            let (mut index, hash_of) = (HashTable::with_capacity(self.len()), |code: &u32| hash(level(*code as usize)));
            (0..self.len() as u32).for_each(|code| _ = index.insert_unique(hash_of(&code), code, hash_of));
            index
        });
        let mut last = (None, f64::NAN);
        let code = |key| {
            if last.0 != Some(key) {
                let found = index.find(hash(key), |code| level(*code as usize) == key);
                last = (Some(key), found.map_or(f64::NAN, |code| f64::from(*code)));
            }
            last.1
        };
        keys.map(code).collect()
    }
}

/// Levels together with the type that their labels are written in.
pub struct Labels {
    pub levels: Arc<Levels>,
    pub kind: DataType,
}

impl Dictionary for Labels {
    fn len(&self) -> usize {
        self.levels.len()
    }

    fn label(&self, code: usize) -> String {
        self.levels.keys(std::iter::once(code)).label(&self.kind)
    }
}
