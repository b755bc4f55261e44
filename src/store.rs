//! Bytes kept for later: in memory while the budget lasts, then in spill files.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use arrow::buffer::Buffer;
use bytes::{Bytes, BytesMut};

use crate::error::Result;
use crate::ordered::lock;
use crate::resources::Resources;
use crate::source::storage::read_at;

/// Large enough that the allocator maps it afresh, and gives it back when its last piece is dropped.
const SLAB: usize = 64 << 20;
const HUGE_PAGE: usize = 2 << 20;
const CACHE_LINE: usize = 64;

pub enum Place {
    Memory(Buffer),
    Spilled(Address),
}

/// The number of a spill file, a start in it and a length.
type Address = [usize; 3];

/// Pages that are read back together. Each spilled one ends with the address of the one before, so that however many
/// they are, they take no memory.
#[derive(Default)]
pub struct Pages {
    held: Vec<Buffer>,
    /// Of length zero while none is spilled.
    last: Address,
    pub bytes: usize,
}

pub struct Store {
    resources: Resources,
    memory: Mutex<Memory>,
    files: Mutex<Vec<Arc<File>>>,
    /// The files that nobody is writing to, with their lengths. Writers to one file would queue in the kernel.
    idle: Mutex<Vec<(usize, usize)>>,
    spilled: Arc<AtomicU64>,
}

struct Memory {
    slab: BytesMut,
    room: usize,
}

impl Store {
    pub fn new(resources: &Resources, room: usize) -> Self {
        let memory = Mutex::new(Memory { slab: BytesMut::new(), room });
        Self {
            resources: resources.clone(),
            memory,
            files: Mutex::default(),
            idle: Mutex::default(),
            spilled: Arc::default(),
        }
    }

    /// A store for a short while, with files of its own and no memory. What it spills counts as this one's.
    pub fn annex(&self) -> Self {
        Self { spilled: Arc::clone(&self.spilled), ..Self::new(&self.resources, 0) }
    }

    pub fn room(&self) -> usize {
        lock(&self.memory).room
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spilled.load(Ordering::Relaxed)
    }

    /// Keeps the pieces end to end.
    pub fn keep(&self, pieces: &[&[u8]]) -> Result<Place> {
        self.hold(pieces).map_or_else(|| self.spill(pieces).map(Place::Spilled), |held| Ok(Place::Memory(held)))
    }

    fn hold(&self, pieces: &[&[u8]]) -> Option<Buffer> {
        let bytes = pieces.iter().map(|piece| piece.len()).sum();
        if bytes == 0 {
            // Before the first slab, an empty piece of it would not be aligned.
            return Some(Buffer::default());
        }
        let mut space = lock(&self.memory).claim(bytes)?;
        pieces.iter().for_each(|piece| space.extend_from_slice(piece));
        Some(space.freeze().into())
    }

    fn spill(&self, pieces: &[&[u8]]) -> Result<Address> {
        let add_file = || {
            let (file, mut files) = (self.resources.spill_file()?, lock(&self.files));
            files.push(Arc::new(file));
            Ok((files.len() - 1, 0))
        };
        let idle = lock(&self.idle).pop();
        let (number, start) = idle.map_or_else(add_file, Ok)?;
        let (file, mut end) = (self.file(number), start);
        for piece in pieces {
            file.write_all_at(piece, end as u64).map_err(|cause| self.resources.spill_error(cause))?;
            end += piece.len();
        }
        lock(&self.idle).push((number, end));
        self.spilled.fetch_add((end - start) as u64, Ordering::Relaxed);
        Ok([number, start, end - start])
    }

    fn file(&self, number: usize) -> Arc<File> {
        Arc::clone(&lock(&self.files)[number])
    }

    pub fn load(&self, place: &Place, range: Range<usize>) -> Result<Buffer> {
        match place {
            Place::Memory(buffer) => Ok(buffer.slice_with_length(range.start, range.len())),
            Place::Spilled([file, start, _]) => {
                let read = read_at(&self.file(*file), (start + range.start) as u64..(start + range.end) as u64);
                read.map(aligned).map_err(|cause| self.resources.spill_error(cause))
            }
        }
    }

    pub fn load_all(&self, place: &Place) -> Result<Buffer> {
        match place {
            Place::Memory(buffer) => Ok(buffer.clone()),
            Place::Spilled([.., bytes]) => self.load(place, 0..*bytes),
        }
    }

    pub fn add_page(&self, pages: &mut Pages, page: &[u8]) -> Result<()> {
        pages.bytes += page.len();
        match self.hold(&[page]) {
            Some(held) => pages.held.push(held),
            None => self.spill_page(pages, page)?,
        }
        Ok(())
    }

    fn spill_page(&self, pages: &mut Pages, page: &[u8]) -> Result<()> {
        // Copying costs less than a second write.
        pages.last = self.spill(&[&[page, bytemuck::bytes_of(&pages.last)].concat()])?;
        Ok(())
    }

    /// In an order that holds until a page is added or evicted.
    pub fn load_pages(&self, pages: &Pages) -> Result<Vec<Buffer>> {
        let (mut all, mut next) = (pages.held.clone(), pages.last);
        while let Some(length) = next[2].checked_sub(size_of::<Address>()) {
            let linked = self.load_all(&Place::Spilled(next))?;
            next = bytemuck::pod_read_unaligned(&linked[length..]);
            all.push(linked.slice_with_length(0, length));
        }
        Ok(all)
    }

    /// Moves these pages to spill files, as everything kept from now on will be.
    pub fn evict(&self, all: &mut [Pages]) -> Result<()> {
        *lock(&self.memory) = Memory { slab: BytesMut::new(), room: 0 };
        for pages in all {
            std::mem::take(&mut pages.held).into_iter().try_for_each(|page| self.spill_page(pages, &page))?;
        }
        Ok(())
    }
}

/// The same bytes where they can be read as words. Those from the allocator already are.
pub fn aligned(bytes: Bytes) -> Buffer {
    if bytes.as_ptr().addr().is_multiple_of(size_of::<u64>()) { bytes.into() } else { Buffer::from_slice_ref(&bytes) }
}

impl Memory {
    fn claim(&mut self, bytes: usize) -> Option<BytesMut> {
        let bytes = bytes.next_multiple_of(CACHE_LINE);
        self.room = self.room.checked_sub(bytes)?;
        if self.slab.capacity() < bytes {
            self.slab = slab(bytes.max(SLAB));
        }
        let rest = self.slab.split_off(bytes);
        Some(std::mem::replace(&mut self.slab, rest))
    }
}

/// Faulting in ordinary pages costs about as much as decoding the rows again; huge pages cost a fraction of that.
fn slab(bytes: usize) -> BytesMut {
    let mut slab = BytesMut::with_capacity(bytes + HUGE_PAGE);
    let slab = slab.split_off(slab.as_ptr().addr().wrapping_neg() % HUGE_PAGE);
    // SAFETY: the range lies within `slab`, and this advice changes no contents. If it is refused, nothing is lost.
    #[cfg(target_os = "linux")]
    unsafe {
        libc::madvise(slab.as_ptr().cast_mut().cast(), bytes, libc::MADV_HUGEPAGE);
    }
    slab
}
