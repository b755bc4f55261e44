//! Encodes row groups in parallel and appends them to their files in order.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::path::Path;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use parquet::arrow::ArrowWriter;
use parquet::arrow::arrow_writer::{ArrowColumnChunk, ArrowColumnWriter, ArrowRowGroupWriterFactory, compute_leaves};
use parquet::basic::Compression;
use parquet::file::metadata::KeyValue;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;

use super::Args;
use super::table::Table;
use crate::cleanup::{Cleanup, uninterrupted};
use crate::error::{Error, Result, bail};

/// Rows generated at a time: few enough to stay in the cache until they are encoded.
const BATCH_ROWS: u64 = 4_096;

/// A failure of Arrow, Parquet or the file system. All are reported alike, as a failure to write the output.
type Written<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Writes the whole table and returns its number of rows. The output appears only once it is complete.
pub fn all(args: &Args, table: &Table, metadata: (&str, String)) -> Result<u64> {
    let extension = args.out.extension().and_then(OsStr::to_str);
    if table.layout.is_folder {
        let is_empty = fs::read_dir(&args.out).is_ok_and(|mut entries| entries.next().is_none());
        if args.out.exists() && !is_empty {
            bail!(Usage, "{} is in the way: several files need a new or empty folder as --out", args.out.display());
        }
    } else if !matches!(extension, Some("parquet" | "csv")) || args.out.is_dir() {
        bail!(Usage, "--out {} must name a .parquet or .csv file", args.out.display());
    }
    let write = || -> Written<u64> {
        let out = std::path::absolute(&args.out)?;
        let parent = out.parent().unwrap_or(&out);
        let (scratch, _cleanup) = Cleanup::scratch_in(parent, ".simulate-")?;
        let (staged, schema) = (scratch.join("staged"), table.batch(0..0)?.schema());
        let rows = match extension {
            Some("csv") => write_files(args, table, &Csv { schema }, &staged)?,
            _ => write_files(args, table, &Parquet::new(schema, metadata)?, &staged)?,
        };
        uninterrupted(|| fs::rename(staged, out))?;
        Ok(rows)
    };
    write().map_err(|cause| Error::io("write", &args.out, cause))
}

fn write_files<F: Format>(args: &Args, table: &Table, format: &F, out: &Path) -> Written<u64> {
    let layout = &table.layout;
    let groups_per_file = layout.span(0).end.div_ceil(args.row_group_rows);
    let encode = |task: u64| -> Written<(u64, F::Group)> {
        let span = layout.span(task / groups_per_file);
        let start = span.start + task % groups_per_file * args.row_group_rows;
        let end = span.end.min(start + args.row_group_rows);
        let mut rows = 0;
        let batches = (start..end).step_by(BATCH_ROWS as usize).map(|first| {
            let batch = table.batch(first..end.min(first + BATCH_ROWS))?;
            rows += batch.num_rows() as u64;
            Ok(batch)
        });
        let group = format.encode(batches)?;
        Ok((rows, group))
    };

    if layout.is_folder {
        fs::create_dir(out)?;
    }
    let create = |file: u64| {
        let member = out.join(format!("{}.{}", layout.file_stem(file), F::EXTENSION));
        format.open(File::create(if layout.is_folder { &member } else { out })?)
    };
    let (mut writer, mut task, mut total) = (create(0)?, 0, 0);
    let append = |encoded: Written<(u64, F::Group)>| -> Written<()> {
        if task > 0 && task % groups_per_file == 0 {
            F::close(std::mem::replace(&mut writer, create(task / groups_per_file)?))?;
        }
        let (rows, group) = encoded?;
        (task, total) = (task + 1, total + rows);
        if rows > 0 { F::append(&mut writer, group) } else { Ok(()) }
    };
    in_order(args.threads, layout.files * groups_per_file, encode, append)?;
    F::close(writer)?;
    Ok(total)
}

fn in_order<T: Send>(
    threads: Option<NonZeroUsize>,
    count: u64,
    work: impl Fn(u64) -> T + Sync,
    mut take: impl FnMut(T) -> Written<()> + Send,
) -> Written<()> {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads.map_or(0, NonZeroUsize::get)).build()?;
    let take = |value| take(value).map_err(|cause| crate::error::fault!(System, "{cause}"));
    Ok(crate::ordered::run(&pool, count as usize, pool.current_num_threads(), |task| Ok(work(task as u64)), take)?)
}

/// A file format whose groups of rows can be encoded apart from their file.
trait Format: Sync {
    const EXTENSION: &str;
    type Group: Send;
    type Writer: Send;

    fn encode(&self, batches: impl Iterator<Item = Written<RecordBatch>>) -> Written<Self::Group>;
    fn open(&self, file: File) -> Written<Self::Writer>;
    fn append(writer: &mut Self::Writer, group: Self::Group) -> Written<()>;
    fn close(writer: Self::Writer) -> Written<()>;
}

struct Parquet {
    schema: SchemaRef,
    properties: WriterProperties,
    encoders: ArrowRowGroupWriterFactory,
}

impl Parquet {
    fn new(schema: SchemaRef, (key, value): (&str, String)) -> Written<Self> {
        let properties = WriterProperties::builder()
            .set_compression(Compression::SNAPPY)
            .set_dictionary_enabled(false)
            .set_column_dictionary_enabled("year".into(), true)
            .set_column_dictionary_enabled("category".into(), true)
            .set_key_value_metadata(Some(vec![KeyValue::new(key.to_owned(), value)]))
            .build();
        let template = ArrowWriter::try_new(io::sink(), Arc::clone(&schema), Some(properties.clone()))?;
        Ok(Self { schema, properties, encoders: template.into_serialized_writer()?.1 })
    }
}

impl Format for Parquet {
    const EXTENSION: &str = "parquet";
    type Group = Vec<ArrowColumnChunk>;
    type Writer = SerializedFileWriter<File>;

    fn encode(&self, batches: impl Iterator<Item = Written<RecordBatch>>) -> Written<Self::Group> {
        // The row group's index matters only to encryption.
        let mut encoders = self.encoders.create_column_writers(0)?;
        for batch in batches {
            for ((encoder, field), column) in encoders.iter_mut().zip(self.schema.fields()).zip(batch?.columns()) {
                compute_leaves(field, column)?.iter().try_for_each(|leaf| encoder.write(leaf))?;
            }
        }
        Ok(encoders.into_iter().map(ArrowColumnWriter::close).collect::<Result<_, _>>()?)
    }

    fn open(&self, file: File) -> Written<Self::Writer> {
        let writer = ArrowWriter::try_new(file, Arc::clone(&self.schema), Some(self.properties.clone()))?;
        Ok(writer.into_serialized_writer()?.0)
    }

    fn append(writer: &mut Self::Writer, group: Self::Group) -> Written<()> {
        let mut row_group = writer.next_row_group()?;
        group.into_iter().try_for_each(|chunk| chunk.append_to_row_group(&mut row_group))?;
        row_group.close()?;
        Ok(())
    }

    fn close(writer: Self::Writer) -> Written<()> {
        writer.close()?;
        Ok(())
    }
}

struct Csv {
    schema: SchemaRef,
}

impl Format for Csv {
    const EXTENSION: &str = "csv";
    type Group = Vec<u8>;
    type Writer = File;

    fn encode(&self, batches: impl Iterator<Item = Written<RecordBatch>>) -> Written<Self::Group> {
        let mut writer = arrow::csv::WriterBuilder::new().with_header(false).build(Vec::new());
        for batch in batches {
            writer.write(&batch?)?;
        }
        Ok(writer.into_inner())
    }

    fn open(&self, mut file: File) -> Written<File> {
        let names: Vec<&str> = self.schema.fields().iter().map(|field| field.name().as_str()).collect();
        writeln!(file, "{}", names.join(","))?;
        Ok(file)
    }

    fn append(writer: &mut File, group: Self::Group) -> Written<()> {
        Ok(writer.write_all(&group)?)
    }

    fn close(_: File) -> Written<()> {
        Ok(())
    }
}
