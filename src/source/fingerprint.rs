//! Content fingerprints. Those of large Parquet files are computed from the bytes that a scan reads anyway.

use std::io::{self, BufRead};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use xxhash_rust::xxh3::{Xxh3Default, xxh3_64};

use super::storage::{Object, Reader};

const BLOCK: u64 = 128 << 10;
/// Blocks that no scan saw are read this many at a time.
const BLOCKS_PER_READ: usize = 16;

#[derive(Clone)]
pub struct Fingerprint {
    pub hash: u128,
    pub covers: String,
}

impl Fingerprint {
    pub fn whole(hash: u128) -> Self {
        Self { hash, covers: "the whole file".to_owned() }
    }

    pub fn of_file(object: &Object) -> io::Result<Self> {
        let (mut stream, mut hash) = (object.stream()?, Xxh3Default::new());
        while let bytes @ [_, ..] = stream.fill_buf()? {
            let count = bytes.len();
            hash.update(bytes);
            stream.consume(count);
        }
        Ok(Self::whole(hash.digest128()))
    }
}

/// The hashes of a byte range's fixed blocks. They are the same however the range is divided among readers.
pub struct BlockHashes {
    range: Range<u64>,
    /// Zero until known.
    hashes: Box<[AtomicU64]>,
}

impl BlockHashes {
    pub fn new(range: Range<u64>) -> Self {
        let hashes = (0..(range.end - range.start).div_ceil(BLOCK)).map(|_| AtomicU64::new(0)).collect();
        Self { range, hashes }
    }

    /// Adds the blocks' hashes to `total`, reading the blocks that no [`Watcher`] saw whole.
    pub fn finish(&self, reader: &Reader, total: &mut Xxh3Default) -> io::Result<()> {
        for block in 0..self.hashes.len() {
            let unknown = (block..self.hashes.len()).take(BLOCKS_PER_READ).take_while(|next| self.hash(*next) == 0);
            if let Some(last) = unknown.last() {
                let bytes = reader.read(self.block(block).start..self.block(last).end)?;
                for (hash, bytes) in self.hashes[block..].iter().zip(bytes.chunks(BLOCK as usize)) {
                    hash.store(xxh3_64(bytes), Ordering::Relaxed);
                }
            }
            total.update(&self.hash(block).to_le_bytes());
        }
        Ok(())
    }

    fn hash(&self, block: usize) -> u64 {
        self.hashes[block].load(Ordering::Relaxed)
    }

    fn block(&self, block: usize) -> Range<u64> {
        let start = self.range.start + block as u64 * BLOCK;
        start..self.range.end.min(start + BLOCK)
    }
}

/// Follows one reader's way through a range, and hashes each new block that it reads from end to end.
pub struct Watcher {
    blocks: Arc<BlockHashes>,
    /// `state` holds the current block up to here.
    position: u64,
    state: Xxh3Default,
}

impl Watcher {
    pub fn new(blocks: Arc<BlockHashes>) -> Self {
        Self { position: blocks.range.start, blocks, state: Xxh3Default::new() }
    }

    pub fn see(&mut self, offset: u64, bytes: &[u8]) {
        let origin = self.blocks.range.start;
        if offset > self.position {
            self.position = origin + (offset - origin).next_multiple_of(BLOCK);
            self.state.reset();
        }
        let end = self.blocks.range.end.min(offset + bytes.len() as u64);
        while self.position < end {
            let block = ((self.position - origin) / BLOCK) as usize;
            let block_end = self.blocks.block(block).end;
            if self.blocks.hash(block) == 0 {
                self.state.update(&bytes[(self.position - offset) as usize..(end.min(block_end) - offset) as usize]);
                if end < block_end {
                    self.position = end;
                    return;
                }
                self.blocks.hashes[block].store(self.state.digest(), Ordering::Relaxed);
            }
            self.position = block_end;
            self.state.reset();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    #[test]
    fn the_hash_does_not_depend_on_what_scans_saw() {
        let bytes: Vec<u8> = (0..700_000u64).map(|index| (index * index % 251) as u8).collect();
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(&bytes).unwrap();
        let reader = Reader::Local(file);
        let hash_after = |reads: &[Range<usize>]| {
            let blocks = Arc::new(BlockHashes::new(4..690_000));
            let mut watcher = Watcher::new(Arc::clone(&blocks));
            reads.iter().for_each(|read| watcher.see(read.start as u64, &bytes[read.clone()]));
            let seen = (0..blocks.hashes.len()).filter(|block| blocks.hash(*block) != 0).count();
            let mut total = Xxh3Default::new();
            blocks.finish(&reader, &mut total).unwrap();
            (total.digest128(), seen)
        };
        let (hash, _) = hash_after(&[]);
        assert_eq!(hash_after(&[4..1_000, 900..300_000, 299_000..690_000]), (hash, 6));
        assert_eq!(hash_after(&[4..1_000, 200_000..600_000]), (hash, 2));
    }
}
