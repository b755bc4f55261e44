//! `save`: a model's residuals, fitted values and effects, streamed to `saved/MODEL.parquet` under the id and time.

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::datatypes::Field;
use xxhash_rust::xxh3::xxh3_64;

use super::Staging;
use super::parquet::{ParquetFile, number_field, numbers};
use crate::error::{Result, internal};
use crate::estimator::RowValues;
use crate::panel::Panel;
use crate::pass::Chunk;
use crate::pass::runner::Shards;
use crate::resources::Resources;
use crate::spec::expr::Expr;

pub const FOLDER: &str = "saved";
/// Each file holds a row group in memory, so only a few share a scan.
const FILES_AT_ONCE: usize = 4;
const NAME_BYTES: usize = 64;

pub struct Saving<'a> {
    pub model: &'a str,
    pub variables: Vec<Expr>,
    pub values: &'a dyn RowValues,
}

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

/// Returns the number of scans that it took.
pub fn write(staging: &Staging, panel: &Panel, savings: &[Saving], resources: &Resources) -> Result<usize> {
    savings.chunks(FILES_AT_ONCE).try_for_each(|savings| write_together(staging, panel, savings, resources))?;
    Ok(savings.len().div_ceil(FILES_AT_ONCE))
}

fn write_together(staging: &Staging, panel: &Panel, savings: &[Saving], resources: &Resources) -> Result<()> {
    let create = |saving: &Saving| ParquetFile::create(staging, &file_name(saving.model), fields(panel, saving));
    let mut files: Vec<ParquetFile> = savings.iter().map(create).collect::<Result<_>>()?;
    let variables: Vec<Expr> = savings.iter().flat_map(|saving| saving.variables.clone()).collect();
    let mut slots = panel.layout().slots(&variables)?;
    slots.sort_unstable();
    slots.dedup();
    let compute = |shard| {
        let mut batches = Vec::new();
        panel.read_keyed(shard, &slots, &mut |chunk, keys| {
            for (file, saving) in savings.iter().enumerate() {
                batches.push((file, columns(saving, chunk, keys)?));
            }
            Ok(())
        })?;
        Ok(batches)
    };
    let append = |batches: Vec<(usize, Vec<ArrayRef>)>| {
        batches.into_iter().try_for_each(|(file, columns)| files[file].append(columns))
    };
    let outcome = resources.in_order("saving", (panel.count(), panel.workers()), compute, append);
    panel.confirm().and(outcome)?;
    files.into_iter().try_for_each(ParquetFile::close)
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
