//! A first scan of the id, the time and the coded columns alone. It proves how nearly the files are ordered by
//! id, and finds the time axis and every dictionary.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray};
use arrow::buffer::NullBuffer;
use arrow::compute::filter;
use arrow::datatypes::{DataType, Int64Type};
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use super::arrangement::{Arrangement, sample_spacing};
use super::axis::{Axis, Times};
use super::blueprint::Blueprint;
use super::keys::{Keys, integer_of_word, packed_words, present, unexpected, word_of_integer};
use super::levels::{Distinct, Levels, sort_distinct};
use super::order::{MOST_RUNS, Order};
use super::program::Coded;
use crate::error::{Result, bail, fault};
use crate::limits;
use crate::memory::{Budget, format_size};
use crate::source::operator::batches;

/// What a stretch of rows showed, before `where`.
#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    order: Option<Order>,
    /// Where shards start, apart from the first.
    cuts: Vec<usize>,
    id_bytes: usize,
    times: Option<Times>,
    spellings: BTreeMap<i64, String>,
    without_keys: u64,
    ids: Distinct,
    distinct_times: Distinct,
    /// By carried column.
    levels: BTreeMap<usize, Distinct>,
}

#[derive(Serialize, Deserialize)]
pub struct Survey {
    pub arrangement: Arrangement,
    pub id_words: usize,
    pub axis: Option<Arc<Axis>>,
    /// Rows that lack an id or a time.
    pub without_keys: u64,
    /// Dictionaries are empty unless some variable needs them.
    pub ids: Arc<Levels>,
    pub periods: Arc<Levels>,
    pub levels: Vec<Arc<Levels>>,
}

pub fn keep(array: &ArrayRef, rows: Option<&NullBuffer>) -> Result<ArrayRef> {
    let mask = rows.map(|rows| BooleanArray::new(rows.inner().clone(), None));
    mask.map_or_else(|| Ok(array.clone()), |mask| filter(array, &mask).map_err(unexpected))
}

/// The rows that have both an id and a time, if any does not.
pub fn with_keys(id: Option<&ArrayRef>, time: Option<&ArrayRef>) -> Option<NullBuffer> {
    NullBuffer::union(id.and_then(|id| present(id)).as_ref(), time.and_then(|time| present(time)).as_ref())
}

impl Findings {
    pub fn of(blueprint: &Blueprint, rows: &Range<usize>) -> Result<Self> {
        let spelled = blueprint.stored_time.filter(|time| *blueprint.kind(*time) == DataType::Utf8);
        let coded = || blueprint.program.carried.iter().enumerate().filter(|(_, carried)| carried.coded);
        let keys = [blueprint.id, blueprint.time, spelled].into_iter().flatten();
        let columns: IndexSet<usize> = keys.chain(coded().map(|(_, carried)| carried.column)).collect();
        let (mut findings, mut position) = (Self::default(), rows.start);
        if columns.is_empty() {
            return Ok(findings);
        }
        let plan = blueprint.scan(std::slice::from_ref(rows), &Vec::from_iter(columns.iter().copied()), false)?;
        for batch in batches(&plan, 0)? {
            let batch = batch?;
            let column = |column: Option<usize>| Some(batch.column(columns.get_index_of(&column?)?));
            let (id, time) = (column(blueprint.id), column(blueprint.time));
            let usable = with_keys(id, time);
            findings.without_keys += usable.as_ref().map_or(0, NullBuffer::null_count) as u64;
            if let Some(id) = id {
                findings.add_ids(blueprint, id, usable.as_ref(), position)?;
            }
            if let Some(time) = time {
                let spelling = column(spelled).map(|spelling| keep(spelling, usable.as_ref())).transpose()?;
                findings.add_times(blueprint, &keep(time, usable.as_ref())?, spelling);
            }
            for (index, array) in coded().filter_map(|(index, carried)| Some((index, column(Some(carried.column))?))) {
                findings.levels.entry(index).or_default().add(&Keys::of(&keep(array, present(array).as_ref())?)?);
            }
            position += batch.num_rows();
        }
        findings.dictionaries().for_each(Distinct::settle);
        Ok(findings)
    }

    fn add_ids(
        &mut self,
        blueprint: &Blueprint,
        ids: &ArrayRef,
        usable: Option<&NullBuffer>,
        start: usize,
    ) -> Result<()> {
        let keys = Keys::of(&keep(ids, usable)?)?;
        if let Keys::Bytes(bytes) = &keys {
            self.id_bytes = bytes.offsets().lengths().fold(self.id_bytes, usize::max);
        }
        if blueprint.program.uses(Coded::Id) {
            self.ids.add(&keys);
        }
        if self.may_be_in_runs() {
            let kept: Vec<usize> = usable.map(|usable| usable.valid_indices().collect()).unwrap_or_default();
            let spacing = sample_spacing(blueprint.extent.rows());
            let sampled = (start.next_multiple_of(spacing) - start..).step_by(spacing);
            self.append_order(Order::of(&keys, |key| start + kept.get(key).unwrap_or(&key), sampled));
        }
        Ok(())
    }

    fn may_be_in_runs(&self) -> bool {
        self.order.as_ref().is_none_or(|order| order.run_count() <= MOST_RUNS)
    }

    fn append_order(&mut self, later: Option<Order>) -> Option<usize> {
        let Some(order) = &mut self.order else {
            self.order = later;
            return None;
        };
        order.append(later?)
    }

    fn add_times(&mut self, blueprint: &Blueprint, times: &ArrayRef, spellings: Option<ArrayRef>) {
        let times = times.as_primitive::<Int64Type>().values();
        let mut distinct: Vec<u64> = times.iter().copied().map(word_of_integer).collect();
        sort_distinct(&mut distinct);
        let unit = blueprint.selection.time_unit();
        let met = distinct.iter().map(|word| Times::of(integer_of_word(*word), unit));
        self.times = self.times.into_iter().chain(met).reduce(Times::join);
        if blueprint.program.uses(Coded::Time) {
            self.distinct_times.add_words(&distinct);
        }
        let is_new = |word: &u64| !self.spellings.contains_key(&integer_of_word(*word));
        if let Some(spellings) = spellings.filter(|_| distinct.iter().any(is_new)) {
            for (time, spelling) in times.iter().zip(spellings.as_string::<i32>()) {
                self.spellings.entry(*time).or_insert_with(|| spelling.unwrap_or_default().trim().to_owned());
            }
        }
    }

    fn dictionaries(&mut self) -> impl Iterator<Item = &mut Distinct> {
        [&mut self.ids, &mut self.distinct_times].into_iter().chain(self.levels.values_mut())
    }

    /// Adds the next stretch.
    pub fn merge(&mut self, later: Self, blueprint: &Blueprint, budget: Budget) -> Result<()> {
        let cut = self.append_order(later.order);
        self.cuts.extend(cut);
        self.id_bytes = self.id_bytes.max(later.id_bytes);
        self.times = self.times.into_iter().chain(later.times).reduce(Times::join);
        self.spellings = later.spellings.into_iter().chain(std::mem::take(&mut self.spellings)).collect();
        self.without_keys += later.without_keys;
        self.ids.merge(&later.ids);
        self.distinct_times.merge(&later.distinct_times);
        later.levels.iter().for_each(|(index, levels)| self.levels.entry(*index).or_default().merge(levels));
        self.check_size(blueprint, budget)
    }

    fn check_size(&mut self, blueprint: &Blueprint, budget: Budget) -> Result<()> {
        let bytes: usize = self.dictionaries().map(|levels| levels.peak_bytes()).sum();
        let keys = blueprint
            .request
            .id
            .iter()
            .zip([&self.ids])
            .chain(blueprint.request.time.iter().zip([&self.distinct_times]));
        let others = self.levels.iter().map(|(index, levels)| (&blueprint.program.carried[*index].name, levels));
        match keys.chain(others).max_by_key(|(_, levels)| levels.peak_bytes()).filter(|_| bytes > budget.state()) {
            Some((name, levels)) => bail!(
                Data,
                "`{name}` has at least {} distinct values, and the lists of levels would take more than {} of memory; \
                 raise --memory-limit well above {}, or use a column with fewer values",
                levels.count(),
                format_size(bytes),
                format_size(2 * bytes)
            ),
            None => Ok(()),
        }
    }

    /// Concludes from the findings of the whole data.
    pub fn conclude(mut self, blueprint: &Blueprint) -> Result<Survey> {
        let request = &blueprint.request;
        self.check_keys(blueprint)?;
        let id_words = packed_words(self.id_bytes);
        let arrangement = Arrangement::new(blueprint, self.order, &self.cuts, id_words)?;
        let axis = request.time.as_ref().zip(self.times);
        let axis =
            axis.map(|(time, times)| Axis::new(time, times, request.step, self.spellings)).transpose()?.map(Arc::new);
        let times: Vec<i64> = self.distinct_times.into_words().into_iter().map(integer_of_word).collect();
        let periods = axis.as_ref().map_or(Ok(Vec::new()), |axis| axis.periods(&times))?;
        let levels = |index| Arc::new(self.levels.remove(&index).unwrap_or_default().into_levels());
        Ok(Survey {
            levels: (0..blueprint.program.carried.len()).map(levels).collect(),
            periods: Arc::new(Levels::of_words(periods.into_iter().map(|period| period as u64).collect())),
            ids: Arc::new(self.ids.into_levels()),
            id_words,
            without_keys: self.without_keys,
            arrangement,
            axis,
        })
    }

    fn check_keys(&self, blueprint: &Blueprint) -> Result<()> {
        let (rows, request) = (blueprint.extent.rows(), &blueprint.request);
        let keys: Vec<String> = request.id.iter().chain(&request.time).map(|key| format!("`{key}`")).collect();
        Err(if rows == 0 {
            fault!(Data, "the data has no rows; check `data.path`")
        } else if self.without_keys == rows as u64 {
            fault!(Data, "no rows are left: {} is missing in all {rows} of them", keys.join(" or "))
        } else if self.id_bytes > limits::ID_BYTES {
            let (bytes, limit) = (self.id_bytes, limits::ID_BYTES);
            fault!(Data, "{} has an id of {bytes} bytes, past the limit of {limit}; check `data.id`", keys[0])
        } else {
            return Ok(());
        })
    }
}

impl Survey {
    pub fn shards(&self) -> usize {
        self.arrangement.shards()
    }

    pub fn bytes(&self) -> usize {
        [&self.ids, &self.periods].into_iter().chain(&self.levels).map(|levels| levels.bytes()).sum()
    }
}

/// The memory that surveying one stretch takes: pages of the columns it reads, and at worst a level for each row.
pub fn worker_bytes(blueprint: &Blueprint) -> usize {
    let coded = blueprint.program.carried.iter().filter(|carried| carried.coded).count();
    (8 << 20) + (coded + usize::from(blueprint.program.uses(Coded::Id))) * (16 << 20)
}
