//! `save`: a model's residuals, fitted values and effects, streamed to `saved/MODEL.parquet` under the id and time.
//!
//! Whoever reads a shard also computes and encodes its values, and the run only joins the pieces.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::Field;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Staging;
use super::parquet::{JoinedFile, ParquetFile, Pieces, number_field, numbers};
use crate::error::{Result, internal};
use crate::estimator::RowValues;
use crate::panel::Panel;
use crate::pass::Chunk;
use crate::pass::runner::Shards;
use crate::resources::Resources;
use crate::shelf::{LocalShelf, Shelf, Ticket};

pub const FOLDER: &str = "saved";
/// Each file holds a row group in memory, so only a few share a scan.
const FILES_AT_ONCE: usize = 4;
const NAME_BYTES: usize = 64;

#[derive(Serialize, Deserialize)]
pub struct Saving {
    pub model: String,
    pub slots: Vec<usize>,
    pub values: Arc<dyn RowValues>,
}

/// A shard's encoded pieces in order, each with the number of its saving.
pub type Encoded = Vec<(usize, Ticket)>;
/// Is given each shard's pieces in turn.
pub type Joiner<'a> = dyn FnMut(&dyn Shelf, Encoded) -> Result<()> + Send + 'a;

/// A model's file, from the results folder. A name that is not safe as it stands, on a disk that ignores case too,
/// is made safe and followed by its hash, so that two models never share a file.
pub fn file_name(model: &str) -> String {
    let is_safe = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || c == '_' || c == '-';
    let safe = model.chars().map(|c| if is_safe(c.to_ascii_lowercase()) { c } else { '_' });
    let safe: String = safe.skip_while(|c| !c.is_ascii_alphanumeric()).take(NAME_BYTES).collect();
    if safe == model && !safe.is_empty() && model.chars().all(is_safe) {
        format!("{FOLDER}/{model}.parquet")
    } else {
        let stem = if safe.is_empty() { "model" } else { &safe };
        format!("{FOLDER}/{stem}.{:08x}.parquet", xxh3_64(model.as_bytes()) as u32)
    }
}

/// `scan` has every shard [`encode`]d. Returns the number of scans that it took.
pub fn write(
    staging: &Staging,
    panel: &Panel,
    savings: &[Saving],
    scan: impl Fn(&[Saving], &mut Joiner) -> Result<()>,
) -> Result<usize> {
    let create =
        |saving: &Saving| ParquetFile::create(staging, &file_name(&saving.model), fields(panel, saving))?.for_pieces();
    for savings in savings.chunks(FILES_AT_ONCE) {
        let mut files: Vec<JoinedFile> = savings.iter().map(create).collect::<Result<_>>()?;
        let outcome = scan(savings, &mut |shelf, pieces| {
            let mut pieces = pieces.into_iter();
            pieces.try_for_each(|(file, ticket)| files[file].append(shelf.get_all(ticket)?))
        });
        panel.confirm().and(outcome)?;
        files.into_iter().try_for_each(JoinedFile::close)?;
    }
    Ok(savings.len().div_ceil(FILES_AT_ONCE))
}

/// The `scan` of [`write`] on this machine's threads.
pub fn scan_here(panel: &Panel, resources: &Resources, savings: &[Saving], join: &mut Joiner) -> Result<()> {
    let half = resources.budget.state() / 2;
    let workers = (half / (savings.len() * Pieces::BYTES)).clamp(1, panel.workers());
    let room = half / (1 + workers.min(resources.threads.current_num_threads()));
    let work = |shard| {
        let shelf = LocalShelf::new(resources, room);
        encode(panel, shard, savings, &shelf).map(|pieces| (shelf, pieces))
    };
    resources.in_order("saving", (panel.count(), workers), work, |(shelf, pieces)| join(&shelf, pieces))
}

pub fn encode(panel: &Panel, shard: usize, savings: &[Saving], shelf: &dyn Shelf) -> Result<Encoded> {
    let slots: std::collections::BTreeSet<usize> = savings.iter().flat_map(|saving| saving.slots.clone()).collect();
    let mut files: Vec<Pieces> = savings.iter().map(|saving| Pieces::new(fields(panel, saving))).collect();
    let mut encoded = Encoded::new();
    let mut shelve = |file: usize, piece: Option<Vec<u8>>| {
        encoded.extend(piece.map(|piece| shelf.put(piece)).transpose()?.map(|ticket| (file, ticket)));
        Ok(())
    };
    panel.read_keyed(shard, &Vec::from_iter(slots), &mut |chunk, keys| {
        let mut each = files.iter_mut().zip(savings).enumerate();
        each.try_for_each(|(file, (pieces, saving))| shelve(file, pieces.append(columns(saving, chunk, keys)?)?))
    })?;
    files.iter_mut().enumerate().try_for_each(|(file, pieces)| shelve(file, pieces.finish()?))?;
    Ok(encoded)
}

/// The keys keep their names; a value whose name is taken gains underscores.
fn fields(panel: &Panel, saving: &Saving) -> Vec<Field> {
    let mut fields: Vec<Field> = panel.key_schema().fields().iter().map(|field| Field::clone(field)).collect();
    for mut name in saving.values.names() {
        while fields.iter().any(|field| field.name().eq_ignore_ascii_case(&name)) {
            name.push('_');
        }
        fields.push(number_field(&name));
    }
    fields
}

fn columns(saving: &Saving, chunk: &Chunk, keys: &RecordBatch) -> Result<Vec<ArrayRef>> {
    let (rows, values) = saving.values.values(chunk)?;
    let keys = arrow::compute::take_arrays(keys.columns(), &UInt32Array::from(rows), None);
    let values = (0..values.cols()).map(|column| numbers(values.col(column).iter().copied().map(Some)));
    Ok(keys.map_err(|cause| internal(&cause.to_string()))?.into_iter().chain(values).collect())
}
