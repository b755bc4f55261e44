//! The second operator: rows in which each individual's are adjacent become chunks of whole individuals in time order.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::buffer::ScalarBuffer;
use arrow::datatypes::{ArrowNativeType, SchemaRef};

use super::Plan;
use super::reader::Reader;
use super::rows::{Group, Rows};
use crate::error::Result;
use crate::pass::blocks;
use crate::source::operator::{Batches, Operator, over};

/// A dozen columns of this many rows, and what a pass makes of them, stay in a core's cache.
pub const CHUNK_ROWS: usize = 2048;

/// How many of the individuals that start at `offsets` make the next chunk: those that fit, or else one.
pub fn individuals_in_chunk(offsets: &[usize]) -> usize {
    (offsets.partition_point(|start| start - offsets[0] <= CHUNK_ROWS) - 1).max(1)
}

pub fn from_zero(offsets: &[usize]) -> ScalarBuffer<i64> {
    offsets.iter().map(|start| (start - offsets[0]) as i64).collect()
}

pub fn plan(reader: &Arc<Reader>, encoded: Plan, needed: &[bool]) -> Plan {
    over(Cut { reader: reader.clone(), schema: Group::schema(reader.survey.id_words, needed) }, encoded)
}

struct Cut {
    reader: Arc<Reader>,
    schema: SchemaRef,
}

impl Operator for Cut {
    fn name(&self) -> &'static str {
        "PanelGroup"
    }

    fn schema(&self) -> SchemaRef {
        self.schema.clone()
    }

    fn run(self: Arc<Self>, _partition: usize, input: Batches) -> Result<Batches> {
        let (reader, input) = (self.reader.clone(), Some(input));
        let mut cutter =
            Cutter { reader, input, waiting: VecDeque::new(), starts: Vec::new(), ids: Vec::new(), end: 0 };
        Ok(Group::batches(std::iter::from_fn(move || cutter.next().transpose()), self.schema()))
    }
}

/// Cuts in the same places however the input is batched.
struct Cutter {
    reader: Arc<Reader>,
    input: Option<Batches>,
    waiting: VecDeque<Rows>,
    /// The start and the id of each waiting individual. When the input ends, `end` is added to the starts.
    starts: Vec<usize>,
    ids: Vec<u64>,
    end: usize,
}

impl Cutter {
    fn next(&mut self) -> Result<Option<Group>> {
        while self.starts.len() < 2 || self.end - self.starts[0] <= CHUNK_ROWS {
            let Some(input) = &mut self.input else { break };
            self.reader.check_individual(self.end - self.starts.last().unwrap_or(&self.end))?;
            match input.next().transpose()? {
                Some(batch) => self.receive(Rows::from_batch(&batch)),
                None => {
                    self.input = None;
                    self.starts.push(self.end);
                }
            }
        }
        (self.starts.len() >= 2).then(|| self.cut()).map(|group| settle(&self.reader, group)).transpose()
    }

    fn receive(&mut self, rows: Rows) {
        let (words, ids) = (self.reader.survey.id_words, &*rows.ids);
        // Every row is written down as a start and kept only if it is one, which spares an unpredictable branch.
        let (mut starts, mut found) = (vec![0; rows.len() + 1], usize::from(!self.ids.ends_with(&ids[..words])));
        let mut note = |(earlier, differs): (usize, bool)| {
            starts[found] = earlier + 1;
            found += usize::from(differs);
        };
        match words {
            1 => ids.windows(2).map(|pair| pair[0] != pair[1]).enumerate().for_each(&mut note),
            _ => ids.chunks(words).zip(ids[words..].chunks(words)).map(|(a, b)| a != b).enumerate().for_each(&mut note),
        }
        self.starts.extend(starts[..found].iter().map(|start| self.end + start));
        match words {
            1 => self.ids.extend(starts[..found].iter().map(|start| ids[*start])),
            _ => self.ids.extend(starts[..found].iter().flat_map(|start| &ids[start * words..][..words])),
        }
        self.end += rows.len();
        self.waiting.push_back(rows);
    }

    fn cut(&mut self) -> Group {
        let individuals = individuals_in_chunk(&self.starts);
        let (offsets, count) = (from_zero(&self.starts[..=individuals]), self.starts[individuals] - self.starts[0]);
        self.starts.drain(..individuals);
        let ids = self.ids.drain(..individuals * self.reader.survey.id_words).collect();
        let periods = take(self.waiting.iter_mut().map(|rows| &mut rows.periods), count);
        let column = |index: usize| take(self.waiting.iter_mut().map(|rows| &mut rows.columns[index]), count);
        let columns = (0..self.reader.blueprint.program.carried.len()).map(column).collect();
        self.waiting.retain(|rows| rows.len() > 0);
        Group { offsets, rows: Rows { ids, periods, columns } }
    }
}

/// Removes the first `count` values of a column, copying them only if they span several pieces.
fn take<'a, T: ArrowNativeType>(
    pieces: impl Iterator<Item = &'a mut ScalarBuffer<T>>,
    count: usize,
) -> ScalarBuffer<T> {
    let mut joined = Vec::new();
    for piece in pieces.filter(|piece| !piece.is_empty()) {
        let length = piece.len().min(count - joined.len());
        let head = piece.slice(0, length);
        *piece = if length == piece.len() { Vec::new().into() } else { piece.slice(length, piece.len() - length) };
        if length == count {
            return head;
        }
        joined.reserve_exact(count - joined.len());
        joined.extend_from_slice(&head);
    }
    joined.into()
}

/// Puts each individual's rows in time order and refuses two at one time. Without a time column, numbers them.
pub fn settle(reader: &Reader, mut group: Group) -> Result<Group> {
    if reader.survey.axis.is_none() {
        let mut places = Vec::with_capacity(group.rows.len());
        blocks(group.offsets()).for_each(|rows| places.extend(0..rows.len() as i64));
        group.rows.periods = places.into();
    } else if !rises_strictly(&group) {
        sort_by_time(&mut group);
        let repeat = |(individual, rows): (usize, std::ops::Range<usize>)| {
            group.rows.periods[rows].windows(2).find(|pair| pair[0] == pair[1]).map(|pair| (individual, pair[0]))
        };
        if !reader.blueprint.request.duplicates
            && let Some((individual, period)) = blocks(group.offsets()).enumerate().find_map(repeat)
        {
            return Err(reader.duplicate(&group, individual, period));
        }
    }
    Ok(group)
}

fn rises_strictly(group: &Group) -> bool {
    let periods = &*group.rows.periods;
    // Periods are not negative, so a difference's sign bit is a comparison, and one that any processor vectorises.
    let falls: usize =
        periods.iter().zip(&periods[1..]).map(|(earlier, later)| (later - earlier - 1) as usize >> 63).sum();
    let starts = &group.offsets()[1..group.individuals()];
    falls == starts.iter().filter(|&&start| periods[start] <= periods[start - 1]).count()
}

fn sort_by_time(group: &mut Group) {
    let mut order: Vec<usize> = (0..group.rows.len()).collect();
    blocks(group.offsets()).for_each(|rows| order[rows].sort_unstable_by_key(|row| (group.rows.periods[*row], *row)));
    group.rows.periods = order.iter().map(|row| group.rows.periods[*row]).collect();
    for column in group.rows.columns.iter_mut().filter(|column| !column.is_empty()) {
        *column = order.iter().map(|row| column[*row]).collect();
    }
}
