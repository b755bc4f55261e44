//! Bytes put aside by one step for another, which on a cluster may run in another process.

use std::ops::Range;
use std::sync::{Arc, Mutex};

use arrow::buffer::Buffer;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::ordered::lock;
use crate::resources::Resources;
use crate::store::{Place, Store};

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ticket {
    /// Means something to the shelf that gave it.
    pub place: u128,
    pub bytes: usize,
}

pub trait Shelf: Send + Sync {
    fn put(&self, bytes: Vec<u8>) -> Result<Ticket>;
    /// Some parts of what was put.
    fn get(&self, ticket: Ticket, parts: &[Range<usize>]) -> Result<Vec<Buffer>>;

    fn get_all(&self, ticket: Ticket) -> Result<Buffer> {
        Ok(self.get(ticket, std::slice::from_ref(&(0..ticket.bytes)))?.remove(0))
    }
}

/// For one process.
pub struct LocalShelf {
    store: Store,
    places: Mutex<Vec<Arc<Place>>>,
}

impl LocalShelf {
    /// What does not fit in `room` goes to spill files.
    pub fn new(resources: &Resources, room: usize) -> Self {
        Self { store: Store::new(resources, room), places: Mutex::default() }
    }
}

impl Shelf for LocalShelf {
    fn put(&self, bytes: Vec<u8>) -> Result<Ticket> {
        let (place, mut places) = (self.store.keep(&[&bytes])?, lock(&self.places));
        places.push(Arc::new(place));
        Ok(Ticket { place: places.len() as u128 - 1, bytes: bytes.len() })
    }

    fn get(&self, ticket: Ticket, parts: &[Range<usize>]) -> Result<Vec<Buffer>> {
        let place = Arc::clone(&lock(&self.places)[ticket.place as usize]);
        parts.iter().map(|part| self.store.load(&place, part.clone())).collect()
    }
}
