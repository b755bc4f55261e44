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
    Spilled { file: Arc<File>, start: u64, bytes: usize },
}

pub struct Store {
    resources: Resources,
    memory: Mutex<Memory>,
    /// The spill files that nobody is writing to, with their lengths. Writers to one file would queue in the kernel.
    idle_files: Mutex<Vec<(Arc<File>, u64)>>,
    spilled: Arc<AtomicU64>,
}

struct Memory {
    slab: BytesMut,
    room: usize,
}

impl Store {
    pub fn new(resources: &Resources, room: usize) -> Self {
        let memory = Mutex::new(Memory { slab: BytesMut::new(), room });
        Self { resources: resources.clone(), memory, idle_files: Mutex::default(), spilled: Arc::default() }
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
        let bytes = pieces.iter().map(|piece| piece.len()).sum();
        if bytes == 0 {
            // Before the first slab, an empty piece of it would not be aligned.
            return Ok(Place::Memory(Buffer::default()));
        }
        let Some(mut space) = lock(&self.memory).claim(bytes) else { return self.spill(pieces) };
        pieces.iter().for_each(|piece| space.extend_from_slice(piece));
        Ok(Place::Memory(space.freeze().into()))
    }

    fn spill(&self, pieces: &[&[u8]]) -> Result<Place> {
        let idle = lock(&self.idle_files).pop();
        let (file, start) = idle.map_or_else(|| self.resources.spill_file().map(|file| (Arc::new(file), 0)), Ok)?;
        let mut end = start;
        for piece in pieces {
            file.write_all_at(piece, end).map_err(|cause| self.resources.spill_error(cause))?;
            end += piece.len() as u64;
        }
        lock(&self.idle_files).push((file.clone(), end));
        self.spilled.fetch_add(end - start, Ordering::Relaxed);
        Ok(Place::Spilled { file, start, bytes: (end - start) as usize })
    }

    /// Moves these places to spill files, as everything kept from now on will be.
    pub fn evict<'a>(&self, places: impl Iterator<Item = &'a mut Place>) -> Result<()> {
        *lock(&self.memory) = Memory { slab: BytesMut::new(), room: 0 };
        for place in places {
            if let Place::Memory(buffer) = place {
                *place = self.spill(&[buffer.as_slice()])?;
            }
        }
        Ok(())
    }

    pub fn load(&self, place: &Place, range: Range<usize>) -> Result<Buffer> {
        match place {
            Place::Memory(buffer) => Ok(buffer.slice_with_length(range.start, range.len())),
            Place::Spilled { file, start, .. } => {
                let read = read_at(file, start + range.start as u64..start + range.end as u64);
                read.map(aligned).map_err(|cause| self.resources.spill_error(cause))
            }
        }
    }

    pub fn load_all(&self, place: &Place) -> Result<Buffer> {
        self.load(place, 0..place.bytes())
    }
}

/// The same bytes where they can be read as words. Those from the allocator already are.
pub fn aligned(bytes: Bytes) -> Buffer {
    if bytes.as_ptr().addr().is_multiple_of(size_of::<u64>()) { bytes.into() } else { Buffer::from_slice_ref(&bytes) }
}

impl Place {
    pub fn bytes(&self) -> usize {
        match self {
            Self::Memory(buffer) => buffer.len(),
            Self::Spilled { bytes, .. } => *bytes,
        }
    }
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
