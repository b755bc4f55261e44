//! Parallel work whose results are consumed in order.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};

use crate::error::{Error, Result, contain, internal};

struct Queue<T> {
    started: usize,
    taken: usize,
    finished: BTreeMap<usize, Result<T>>,
    failure: Option<Error>,
}

/// Locks a mutex whose holders cannot leave its contents half changed.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Does `work` for each number below `count` on the pool, and hands the results to `take` in that order.
/// `work` and `take` must not call this again on the same pool.
pub fn run<T: Send>(
    pool: &rayon::ThreadPool,
    count: usize,
    workers: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
    take: impl FnMut(T) -> Result<()> + Send,
) -> Result<()> {
    let queue = Mutex::new(Queue { started: 0, taken: 0, finished: BTreeMap::new(), failure: None });
    let (take, moved) = (Mutex::new(take), Condvar::new());
    let worker = || {
        let mut state = lock(&queue);
        while state.failure.is_none() {
            // Only the next result can be removed, and the count rises after it is taken, so one thread takes at a time.
            let next = state.taken;
            if let Some(result) = state.finished.remove(&next) {
                drop(state);
                let outcome = result.and_then(|value| contain(|| lock(&take)(value), internal));
                state = lock(&queue);
                (state.taken, state.failure) = (next + 1, outcome.err());
                moved.notify_all();
            } else if state.started == count {
                return;
            } else if state.started <= state.taken + workers {
                let index = state.started;
                state.started += 1;
                drop(state);
                let result = contain(|| work(index), internal);
                state = lock(&queue);
                state.finished.insert(index, result);
            } else {
                state = moved.wait(state).unwrap_or_else(PoisonError::into_inner);
            }
        }
    };
    // Always the same threads: the allocator keeps what each has freed, so taking turns would multiply the memory.
    pool.broadcast(|thread| (thread.index() < workers).then(&worker));
    lock(&queue).failure.take().map_or(Ok(()), Err)
}
