//! Feeds the decoder one column chunk through a small window, so that the size of a row group does not matter.

use std::io::{self, Read};
use std::ops::Range;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use parquet::errors::{ParquetError, Result as ParquetResult};
use parquet::file::reader::{ChunkReader, Length};

use crate::ordered::lock;
use crate::source::fingerprint::Watcher;
use crate::source::storage::Reader;

/// The bytes of a column chunk that were read last.
struct Window {
    reader: Arc<Reader>,
    /// The end of the chunk.
    end: u64,
    ahead: u64,
    start: u64,
    bytes: Bytes,
    watcher: Option<Watcher>,
}

impl Window {
    /// At least `length` bytes from `start` on.
    fn at(&mut self, start: u64, length: u64) -> io::Result<Bytes> {
        if start + length > self.end {
            return Err(io::Error::other("a page runs past the end of its column"));
        }
        if start < self.start || start + length > self.start + self.bytes.len() as u64 {
            // Freed first, so that the allocator can hand back the same, cached memory.
            self.bytes = Bytes::new();
            (self.start, self.bytes) = (start, self.reader.read(start..self.end.min(start + length + self.ahead))?);
            if let Some(watcher) = &mut self.watcher {
                watcher.see(start, &self.bytes);
            }
        }
        Ok(self.bytes.slice((start - self.start) as usize..))
    }
}

pub struct Cursor {
    window: Arc<Mutex<Window>>,
    position: u64,
}

impl Cursor {
    /// Each read of the file goes `ahead` bytes further than was asked, but not past the `chunk`.
    pub fn new(reader: Arc<Reader>, chunk: Range<u64>, ahead: u64, watcher: Option<Watcher>) -> Self {
        let window = Window { reader, end: chunk.end, ahead, start: chunk.start, bytes: Bytes::new(), watcher };
        Self { window: Arc::new(Mutex::new(window)), position: chunk.start }
    }
}

impl Read for Cursor {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let count = (&*lock(&self.window).at(self.position, 1)?).read(into)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Length for Cursor {
    fn len(&self) -> u64 {
        lock(&self.window).end
    }
}

impl ChunkReader for Cursor {
    type T = Self;

    fn get_read(&self, position: u64) -> ParquetResult<Self> {
        Ok(Self { window: Arc::clone(&self.window), position })
    }

    fn get_bytes(&self, start: u64, length: usize) -> ParquetResult<Bytes> {
        let bytes =
            lock(&self.window).at(start, length as u64).map_err(|cause| ParquetError::General(cause.to_string()))?;
        Ok(bytes.slice(..length))
    }
}
