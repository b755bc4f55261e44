//! Deals rows out to buckets by a fixed hash of the id.
//!
//! A bucket is a list of pages, and a page holds records: a row's id, period and columns as adjacent words, so that
//! moving a row touches one or two cache lines. The order of the records depends on timing until they are sorted.

use super::reader::Reader;
use super::rows::{Rows, WORD};
use crate::error::Result;
use crate::numeric::vector::prefetch;

/// The bucket of a packed id. Results depend on it, so it is spelled out here and not left to a library.
fn bucket_of(id: &[u64], buckets: usize) -> usize {
    let mix = |hash: u64, word: &u64| {
        let hash = (hash ^ word).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        (hash ^ hash >> 32).wrapping_mul(0xD6E8_FEB8_6659_FD93)
    };
    (((id.iter().fold(0, mix) >> 32) * buckets as u64) >> 32) as usize
}

#[derive(Clone, Copy)]
pub struct Paging {
    pub id_words: usize,
    pub row_words: usize,
    /// A full page has two to this power of records.
    pub shift: u32,
}

impl Paging {
    /// Pages so large that one for each bucket takes about `bytes`, within what is cheap to write and to list.
    pub fn within(bytes: usize, reader: &Reader) -> Self {
        let (id_words, row_words) = (reader.survey.id_words, reader.row_words());
        let page_bytes = (bytes / reader.survey.shards()).clamp(8 << 10, 32 << 10);
        Self { id_words, row_words, shift: (page_bytes / (row_words * WORD)).max(1).ilog2() }
    }

    pub fn page_words(self) -> usize {
        self.row_words << self.shift
    }
}

/// One worker's open page of each bucket. A `sink` takes each page that is done, with its bucket.
pub struct Scatter {
    paging: Paging,
    open: Vec<u64>,
    /// The words in use in each open page.
    filled: Vec<usize>,
}

impl Scatter {
    pub fn new(paging: Paging, buckets: usize) -> Self {
        Self { paging, open: vec![0; buckets * paging.page_words()], filled: vec![0; buckets] }
    }

    pub fn add(&mut self, rows: &Rows, sink: &mut impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        let (Paging { id_words, row_words, .. }, page_words) = (self.paging, self.paging.page_words());
        let values = rows.columns.iter().map(|column| bytemuck::cast_slice(column));
        let columns: Vec<&[u64]> = std::iter::once(bytemuck::cast_slice(&rows.periods)).chain(values).collect();
        for (row, id) in rows.ids.chunks_exact(id_words).enumerate() {
            let bucket = bucket_of(id, self.filled.len());
            let record = &mut self.open[bucket * page_words + self.filled[bucket]..][..row_words];
            match id {
                [word] => record[0] = *word,
                _ => record[..id_words].copy_from_slice(id),
            }
            record[id_words..].iter_mut().zip(&columns).for_each(|(word, column)| *word = column[row]);
            prefetch(record.as_ptr_range().end, row_words);
            self.filled[bucket] += row_words;
            if self.filled[bucket] == page_words {
                self.close(bucket, sink)?;
            }
        }
        Ok(())
    }

    fn close(&mut self, bucket: usize, sink: &mut impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        let page = &self.open[bucket * self.paging.page_words()..][..std::mem::take(&mut self.filled[bucket])];
        if page.is_empty() { Ok(()) } else { sink(bucket, bytemuck::cast_slice(page)) }
    }

    pub fn finish(mut self, sink: &mut impl FnMut(usize, &[u8]) -> Result<()>) -> Result<()> {
        (0..self.filled.len()).try_for_each(|bucket| self.close(bucket, sink))
    }
}
