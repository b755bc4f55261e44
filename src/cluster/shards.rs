//! Grouped rows in the scratch folder. A shard is a few files, each holding whole groups end to end.

use std::sync::Arc;

use arrow::datatypes::SchemaRef;

use super::job::Written;
use super::scratch::Scratch;
use crate::error::Result;
use crate::panel::census::Census;
use crate::panel::reader::Reader;
use crate::panel::rows::{Group, Shape};
use crate::panel::{Grouping, Panel, Plan};
use crate::source::operator::{Batches, Operator, batches, leaf};
use crate::store::aligned;

/// Large enough to hide a request's delay, and small enough to be read whole.
const FILE_BYTES: usize = 8 << 20;

fn file_name(shard: usize, file: usize) -> String {
    format!("shards/{shard}.{file}")
}

/// Writes a shard's groups, which must have every column, and records them in `written`.
pub fn write(scratch: &Scratch, reader: &Reader, shard: usize, groups: &Plan, written: &mut Written) -> Result<()> {
    let (mut census, mut sizes, mut bytes) = (Census::of_shard(reader, shard), Vec::new(), Vec::new());
    let mut groups = batches(groups, 0)?.peekable();
    while let Some(batch) = groups.next() {
        let group = Group::from_batch(&batch?);
        census.add(&group);
        bytes.reserve(FILE_BYTES.saturating_sub(bytes.len()));
        bytes.extend_from_slice(bytemuck::bytes_of(&group.shape().0));
        group.pieces().iter().for_each(|piece| bytes.extend_from_slice(piece));
        if bytes.len() >= FILE_BYTES / 8 * 7 || groups.peek().is_none() {
            let name = file_name(shard, sizes.len());
            sizes.push(bytes.len() as u64);
            scratch.write(&name, std::mem::take(&mut bytes))?;
        }
    }
    written.files.insert(shard, sizes);
    written.census.merge(census);
    Ok(())
}

/// The panel whose shards are these.
pub fn panel(scratch: &Scratch, reader: &Arc<Reader>, mut written: Written) -> Panel {
    let files = (0..reader.survey.shards()).map(|shard| written.files.remove(&shard).unwrap_or_default()).collect();
    let stored = Stored { scratch: scratch.clone(), id_words: reader.survey.id_words, files };
    Panel::grouped_elsewhere(Arc::clone(reader), Box::new(stored), written.census, written.notices)
}

struct Stored {
    scratch: Scratch,
    id_words: usize,
    /// By shard.
    files: Vec<Vec<u64>>,
}

impl Grouping for Stored {
    fn groups(&self, shard: usize, needed: &[bool]) -> Result<Plan> {
        let (scratch, schema) = (self.scratch.clone(), Group::schema(self.id_words, needed));
        Ok(leaf(Load { scratch, shard, files: self.files[shard].clone(), needed: needed.to_vec(), schema }, 1))
    }

    /// A task reads one shard at a time.
    fn workers(&self) -> usize {
        1
    }

    fn spilled_bytes(&self) -> u64 {
        self.files.iter().flatten().sum()
    }
}

struct Load {
    scratch: Scratch,
    shard: usize,
    files: Vec<u64>,
    needed: Vec<bool>,
    schema: SchemaRef,
}

impl Load {
    fn groups_in(&self, file: usize) -> Result<Vec<Group>> {
        let mut rest = aligned(self.scratch.read(&file_name(self.shard, file), 0..self.files[file] as usize)?);
        let mut groups = Vec::new();
        while !rest.is_empty() {
            let shape = Shape(bytemuck::pod_read_unaligned(&rest[..size_of::<Shape>()]));
            let body = rest.slice(size_of::<Shape>());
            groups.push(shape.restore(&self.needed, |range| Ok(body.slice_with_length(range.start, range.len())))?);
            rest = body.slice(shape.bytes(self.needed.len()));
        }
        Ok(groups)
    }
}

impl Operator for Load {
    fn name(&self) -> &'static str {
        "PanelLoad"
    }

    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn run(self: Arc<Self>, _partition: usize, _input: Batches) -> Result<Batches> {
        let schema = self.schema();
        let groups = (0..self.files.len()).flat_map(move |file| match self.groups_in(file) {
            Ok(groups) => groups.into_iter().map(Ok).collect(),
            Err(error) => vec![Err(error)],
        });
        Ok(Group::batches(groups, schema))
    }
}
